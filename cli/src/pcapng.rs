//! Capture files that Wireshark opens with no settings.
//!
//! Every packet is an exported PDU. Wireshark does not know the link type of PROFIBUS, and cannot save
//! any part of a file that has it.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use busway_core::driver::Protocol;
use busway_modbus::internal::Framing;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

use crate::failure::Failure;

// The tags of Wireshark's exported PDUs (wsutil/exported_pdu_tlvs.h).
const DISSECTOR: u16 = 12;
const PORT_TYPE: u16 = 24;
const SOURCE_PORT: u16 = 25;
const DESTINATION_PORT: u16 = 26;
const PROTOCOL_COLUMN: u16 = 33;
const END: u16 = 0;
const TCP: u32 = 2;
/// Wireshark tells a Modbus request from a reply by which end has this port.
const SLAVE_PORT: u32 = 502;
const MASTER_PORT: u32 = 1024;
/// More than any one packet and its interface take.
const LARGEST_RECORD: u64 = 4096;

/// Writes FILE until it has half the bound, then renames it FILE.1 and starts it anew.
pub(crate) struct CaptureFile {
    path: PathBuf,
    half: u64,
    written: u64,
    writer: PcapNgWriter<BufWriter<File>>,
    /// The buses, by their number in the file.
    interfaces: Vec<String>,
}

pub(crate) struct Packet<'a> {
    pub(crate) bus: &'a str,
    pub(crate) time: SystemTime,
    pub(crate) protocol: Protocol,
    /// Whether a master sent it.
    pub(crate) request: bool,
    pub(crate) bytes: &'a [u8],
}

impl CaptureFile {
    pub(crate) fn create(path: &Path, megabytes: u32) -> Result<Self, Failure> {
        let writer = start(path).map_err(|error| {
            Failure::usage(format!(
                "cannot write the capture {}: {error}",
                path.display()
            ))
        })?;
        Ok(Self {
            path: path.to_owned(),
            half: u64::from(megabytes) * 500_000,
            written: 0,
            writer,
            interfaces: Vec::new(),
        })
    }

    pub(crate) fn write(&mut self, packet: &Packet<'_>) -> io::Result<()> {
        // A pipe or a device has no size to bound, and must not be renamed.
        if self.written + LARGEST_RECORD > self.half && self.path.is_file() {
            self.flush()?;
            let mut older = self.path.clone().into_os_string();
            older.push(".1");
            std::fs::rename(&self.path, older)?;
            self.writer = start(&self.path)?;
            self.written = 0;
            self.interfaces.clear();
        }
        let (data, comment) = packet.encode();
        let interface = match self.interfaces.iter().position(|known| known == packet.bus) {
            Some(index) => index,
            None => {
                let options = vec![
                    InterfaceDescriptionOption::IfName(packet.bus.into()),
                    InterfaceDescriptionOption::IfTsResol(9),
                ];
                self.written += self
                    .writer
                    .write_pcapng_block(InterfaceDescriptionBlock {
                        linktype: DataLink::WIRESHARK_UPPER_PDU,
                        snaplen: 0,
                        options,
                    })
                    .map_err(io::Error::other)? as u64;
                self.interfaces.push(packet.bus.to_owned());
                self.interfaces.len() - 1
            }
        };
        let block = EnhancedPacketBlock {
            interface_id: interface as u32,
            timestamp: packet
                .time
                .duration_since(SystemTime::UNIX_EPOCH)
                .unwrap_or_default(),
            original_len: data.len() as u32,
            data: Cow::Owned(data),
            options: comment
                .map(|text| EnhancedPacketOption::Comment(text.into()))
                .into_iter()
                .collect(),
        };
        self.written += self
            .writer
            .write_pcapng_block(block)
            .map_err(io::Error::other)? as u64;
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.writer.get_mut().flush()
    }
}

fn start(path: &Path) -> io::Result<PcapNgWriter<BufWriter<File>>> {
    PcapNgWriter::new(BufWriter::new(File::create(path)?)).map_err(io::Error::other)
}

/// An exported PDU: tags whose values are padded to four bytes, and then the frame.
fn exported(tags: &[(u16, &[u8])], frame: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (tag, value) in tags.iter().chain(&[(END, &[][..])]) {
        let length = value.len().next_multiple_of(4);
        bytes.extend(tag.to_be_bytes());
        bytes.extend((length as u16).to_be_bytes());
        bytes.extend(*value);
        bytes.resize(bytes.len() + length - value.len(), 0);
    }
    bytes.extend(frame);
    bytes
}

impl Packet<'_> {
    /// Its bytes in the file, and a comment.
    fn encode(&self) -> (Vec<u8>, Option<String>) {
        match (self.protocol, self.unframed()) {
            // The dissector is deploy/wireshark/profibus_dp.lua.
            (Protocol::Profibus, _) => {
                let tags = [
                    (DISSECTOR, &b"busway_dp"[..]),
                    (PROTOCOL_COLUMN, b"PROFIBUS"),
                ];
                (exported(&tags, self.bytes), None)
            }
            (Protocol::ModbusTcp, _) => (self.as_modbus_tcp(self.bytes), None),
            // Wireshark has no ASCII dissector, and its RTU one must be told which end is the slave.
            (_, Some((slave, pdu))) => (
                self.as_modbus_tcp(&Framing::Mbap.encode(slave, 0, &pdu)),
                Some(format!("On the line: {}", self.spelled())),
            ),
            _ => (exported(&[(DISSECTOR, b"data")], self.bytes), None),
        }
    }

    fn as_modbus_tcp(&self, frame: &[u8]) -> Vec<u8> {
        let [from, to] = if self.request {
            [MASTER_PORT, SLAVE_PORT]
        } else {
            [SLAVE_PORT, MASTER_PORT]
        };
        let tags = [
            (DISSECTOR, &b"mbtcp"[..]),
            (PORT_TYPE, &TCP.to_be_bytes()),
            (SOURCE_PORT, &from.to_be_bytes()),
            (DESTINATION_PORT, &to.to_be_bytes()),
        ];
        exported(&tags, frame)
    }

    /// The slave and the PDU of a serial Modbus frame.
    fn unframed(&self) -> Option<(u8, Vec<u8>)> {
        let body: Vec<u8> = match (self.protocol, self.bytes) {
            (Protocol::ModbusRtu, [body @ .., _, _]) => body.to_vec(),
            (Protocol::ModbusAscii, [b':', digits @ .., _, _, b'\r', b'\n']) => digits
                .chunks(2)
                .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
                .collect::<Option<_>>()?,
            _ => return None,
        };
        body.split_first()
            .map(|(&slave, pdu)| (slave, pdu.to_vec()))
    }

    fn spelled(&self) -> String {
        if self.protocol == Protocol::ModbusAscii {
            self.bytes.escape_ascii().to_string()
        } else {
            crate::output::hex(self.bytes)
        }
    }
}
