-- Decodes the PROFIBUS DP frames in busway's captures. Copy it to Wireshark's personal plugin folder.

local dp = Proto("busway_dp", "PROFIBUS DP")

local SD1, SD2, SD3, TOKEN, SHORT_ACK, END = 0x10, 0x68, 0xA2, 0xDC, 0xE5, 0x16
local FRAME_KINDS = {
    [SD1] = "SD1, without data",
    [SD2] = "SD2, with data",
    [SD3] = "SD3, with 8 bytes",
    [TOKEN] = "Token",
    [SHORT_ACK] = "Short acknowledgement",
}
local GLOBAL_CONTROL, SLAVE_DIAG, SET_PRM = 58, 60, 61
local SERVICES = {
    [55] = "Set_Slave_Add",
    [56] = "Rd_Inp",
    [57] = "Rd_Outp",
    [GLOBAL_CONTROL] = "Global_Control",
    [59] = "Get_Cfg",
    [SLAVE_DIAG] = "Slave_Diag",
    [SET_PRM] = "Set_Prm",
    [62] = "Chk_Cfg",
}
local FDL_STATUS = 9
-- The replies that belong to no service, by the low four bits of the frame control byte.
local BARE_REPLIES = { [0] = "OK", [1] = "user error", [2] = "no resource", [3] = "service not active" }

local fields = {
    kind = ProtoField.uint8("busway_dp.kind", "Frame", base.HEX, FRAME_KINDS),
    destination = ProtoField.uint8("busway_dp.dst", "Destination", base.DEC, nil, 0x7F),
    source = ProtoField.uint8("busway_dp.src", "Source", base.DEC, nil, 0x7F),
    control = ProtoField.uint8("busway_dp.control", "Frame control", base.HEX),
    request = ProtoField.bool("busway_dp.request", "Request", 8, nil, 0x40),
    dsap = ProtoField.uint8("busway_dp.dsap", "Destination access point", base.DEC, SERVICES, 0x3F),
    ssap = ProtoField.uint8("busway_dp.ssap", "Source access point", base.DEC, nil, 0x3F),
    service = ProtoField.string("busway_dp.service", "Service"),
    data = ProtoField.bytes("busway_dp.data", "Data", base.SPACE),
    ident = ProtoField.uint16("busway_dp.ident", "Ident number", base.HEX),
    watchdog = ProtoField.uint32("busway_dp.watchdog_ms", "Watchdog, in ms at the usual base of 10 ms"),
    parameters = ProtoField.bytes("busway_dp.parameters", "User parameters", base.SPACE),
    clear = ProtoField.bool("busway_dp.clear", "Clear", 8, nil, 0x02),
    not_ready = ProtoField.bool("busway_dp.not_ready", "Station_Not_Ready", 8, nil, 0x02),
    cfg_fault = ProtoField.bool("busway_dp.cfg_fault", "Cfg_Fault", 8, nil, 0x04),
    ext_diag = ProtoField.bool("busway_dp.ext_diag", "Ext_Diag", 8, nil, 0x08),
    prm_fault = ProtoField.bool("busway_dp.prm_fault", "Prm_Fault", 8, nil, 0x40),
    prm_request = ProtoField.bool("busway_dp.prm_req", "Prm_Req", 8, nil, 0x01),
}
dp.fields = fields

local damaged =
    ProtoExpert.new("busway_dp.damaged", "Wrong length or checksum", expert.group.MALFORMED, expert.severity.ERROR)
dp.experts = { damaged }

---@param range TvbRange one byte
---@param mask integer a single bit
---@return boolean
local function has_bit(range, mask)
    return range:uint() % (2 * mask) >= mask
end

--- The part of a telegram that its checksum covers, or nil if the telegram is damaged.
---@param frame Tvb
---@return TvbRange?
local function body_of(frame)
    local kind = frame(0, 1):uint()
    local start, length = 1, ({ [SD1] = 3, [SD3] = 11 })[kind]
    if kind == SD2 and frame:len() > 4 then
        start, length = 4, frame(1, 1):uint()
    end
    if not length or length < 3 or frame:len() ~= start + length + 2 then
        return nil
    end
    local sum = 0
    for offset = start, start + length - 1 do
        sum = sum + frame(offset, 1):uint()
    end
    if frame(start + length, 2):uint() ~= sum % 256 * 256 + END then
        return nil
    end
    return frame(start, length)
end

--- Adds the fields of a service's data, and returns words for the Info column.
---@param tree TreeItem
---@param access_point integer?
---@param is_request boolean
---@param data TvbRange
---@return string
local function describe_data(tree, access_point, is_request, data)
    tree:add(fields.data, data)
    if access_point == SET_PRM and is_request and data:len() >= 7 then
        local has_watchdog = has_bit(data(0, 1), 0x08)
        tree:add(fields.watchdog, data(1, 2), has_watchdog and 10 * data(1, 1):uint() * data(2, 1):uint() or 0)
        tree:add(fields.ident, data(4, 2))
        if data:len() > 7 then
            tree:add(fields.parameters, data(7))
        end
        return string.format(", ident %04X", data(4, 2):uint())
    elseif access_point == SLAVE_DIAG and not is_request and data:len() >= 6 then
        for _, field in ipairs({ fields.not_ready, fields.cfg_fault, fields.ext_diag, fields.prm_fault }) do
            tree:add(field, data(0, 1))
        end
        tree:add(fields.prm_request, data(1, 1))
        tree:add(fields.ident, data(4, 2))
        return (has_bit(data(0, 1), 0x40) and ", Prm_Fault" or "") .. (has_bit(data(0, 1), 0x04) and ", Cfg_Fault" or "")
    elseif access_point == GLOBAL_CONTROL and is_request then
        tree:add(fields.clear, data(0, 1))
        return has_bit(data(0, 1), 0x02) and ", Clear" or ", Operate"
    end
    return string.format(", %d bytes", data:len())
end

--- Adds what follows a telegram's addresses, and returns the Info column.
---@param tree TreeItem
---@param body TvbRange
---@return string
local function describe_telegram(tree, body)
    local control = body(2, 1)
    tree:add(fields.control, control):add(fields.request, control)
    local is_request = has_bit(control, 0x40)

    -- The top bit of each address says whether its access point follows.
    local offset, access_points = 3, {}
    for index, field in ipairs({ fields.dsap, fields.ssap }) do
        if has_bit(body(index - 1, 1), 0x80) and offset < body:len() then
            tree:add(field, body(offset, 1))
            access_points[index] = body(offset, 1):uint() % 64
            offset = offset + 1
        end
    end
    local access_point = access_points[is_request and 1 or 2]

    local code = control:uint() % 16
    local service = "Data_Exchange"
    if is_request and code == FDL_STATUS then
        service = "FDL status"
    elseif not is_request and BARE_REPLIES[code] then
        service = BARE_REPLIES[code]
    elseif access_point then
        service = SERVICES[access_point] or ("SAP " .. access_point)
    end
    tree:add(fields.service, service):set_generated()
    local details = offset < body:len() and describe_data(tree, access_point, is_request, body(offset)) or ""
    return service .. (is_request and " request" or " reply") .. details
end

---@param tree TreeItem
---@param packet Pinfo
---@param addresses TvbRange
local function add_addresses(tree, packet, addresses)
    tree:add(fields.destination, addresses(0, 1))
    tree:add(fields.source, addresses(1, 1))
    packet.cols.dst = tostring(addresses(0, 1):uint() % 128)
    packet.cols.src = tostring(addresses(1, 1):uint() % 128)
end

---@param frame Tvb
---@param packet Pinfo
---@param root TreeItem
function dp.dissector(frame, packet, root)
    if frame:len() == 0 then
        return
    end
    packet.cols.protocol = "PROFIBUS"
    local tree = root:add(dp, frame())
    tree:add(fields.kind, frame(0, 1))
    local kind, body = frame(0, 1):uint(), body_of(frame)
    if body then
        add_addresses(tree, packet, body)
        packet.cols.info = describe_telegram(tree, body)
    elseif kind == TOKEN and frame:len() == 3 then
        add_addresses(tree, packet, frame(1, 2))
        packet.cols.info = FRAME_KINDS[TOKEN]
    elseif kind == SHORT_ACK and frame:len() == 1 then
        packet.cols.info = FRAME_KINDS[SHORT_ACK]
    else
        tree:add_proto_expert_info(damaged)
        packet.cols.info = "No valid frame"
    end
end
