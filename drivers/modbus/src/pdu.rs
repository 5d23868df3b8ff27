//! Requests and replies without their framing (Application Protocol, section 6). Nothing here panics
//! on bytes from a line.

use busway_core::role::{Access, AccessError, Failure, Function, Reply};

/// Set in the function code of an exception reply.
pub(crate) const EXCEPTION: u8 = 0x80;
const COIL_ON: u16 = 0xFF00;

/// How long a PDU is, as far as its first bytes tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Length {
    Known(usize),
    /// More bytes are needed to tell.
    NotYet,
    /// It is not one of our eight functions, or contradicts itself.
    Unknown,
}

/// The PDU of a request. `data` must have the length that `access` needs.
pub fn encode_request(access: Access, data: &[u8]) -> Vec<u8> {
    if access == Access::OTHER {
        return data.to_vec();
    }
    let mut pdu = head(access, data).to_vec();
    if matches!(
        access.function(),
        Function::WriteMultipleCoils | Function::WriteMultipleRegisters
    ) {
        pdu.push(data.len() as u8);
        pdu.extend(data);
        access.clear_spare_bits(&mut pdu);
    }
    pdu
}

/// The function code that a request has on the line.
pub(crate) fn function_code(access: Access, data: &[u8]) -> u8 {
    match (access.function(), data) {
        (Function::Other, &[code, ..]) => code,
        (function, _) => function.code(),
    }
}

/// A request's first five bytes, which are also the whole reply to a write.
fn head(access: Access, data: &[u8]) -> [u8; 5] {
    let second = match (access.function(), data) {
        (Function::WriteSingleCoil, [bit, ..]) => u16::from(bit & 1) * COIL_ON,
        (Function::WriteSingleRegister, &[high, low]) => u16::from_be_bytes([high, low]),
        _ => access.count(),
    };
    let ([a, b], [c, d]) = (access.start().to_be_bytes(), second.to_be_bytes());
    [access.function().code(), a, b, c, d]
}

/// What a request asks for, or its exception, in the standard's order: function, value, address.
pub fn decode_request(pdu: &[u8]) -> Result<(Access, Vec<u8>), Failure> {
    let function = pdu
        .first()
        .and_then(|&code| Function::from_code(code))
        .ok_or(Failure::ILLEGAL_FUNCTION)?;
    let (&[_, a, b, c, d], rest) = pdu.split_first_chunk().ok_or(Failure::ILLEGAL_VALUE)?;
    let second = u16::from_be_bytes([c, d]);
    let (count, data) = match (function, rest) {
        (Function::WriteSingleCoil, []) if matches!(second, 0 | COIL_ON) => (1, vec![c & 1]),
        (Function::WriteSingleRegister, []) => (1, vec![c, d]),
        (Function::WriteMultipleCoils | Function::WriteMultipleRegisters, [_, data @ ..])
            if request_length(pdu) == Length::Known(pdu.len()) =>
        {
            (second, data.to_vec())
        }
        (_, []) if !function.is_write() => (second, Vec::new()),
        _ => return Err(Failure::ILLEGAL_VALUE),
    };
    match Access::new(function, u16::from_be_bytes([a, b]), count) {
        Ok(access) => Ok((access, data)),
        Err(AccessError::PastTheEnd { .. }) => Err(Failure::ILLEGAL_ADDRESS),
        Err(_) => Err(Failure::ILLEGAL_VALUE),
    }
}

/// The same for a request that is passed on, and so may have any function.
pub(crate) fn decode_any_request(pdu: &[u8]) -> Result<(Access, Vec<u8>), Failure> {
    match *pdu {
        [code @ 1..EXCEPTION, ..] if Function::from_code(code).is_none() => {
            Ok((Access::OTHER, pdu.to_vec()))
        }
        _ => decode_request(pdu),
    }
}

/// The PDU that answers the PDU `request`; `None` where the slave stays silent.
pub fn encode_reply(request: &[u8], reply: &Reply) -> Option<Vec<u8>> {
    let &function = request.first()?;
    match reply {
        Reply::Data(pdu) if Function::from_code(function).is_none() => Some(pdu.clone()),
        Reply::Data(data) => Some([&[function, data.len() as u8], &data[..]].concat()),
        Reply::Written => request.get(..5).map(<[u8]>::to_vec),
        Reply::Failed(Failure::Exception(code)) => Some(vec![function | EXCEPTION, *code]),
        _ => None,
    }
}

/// What `pdu` says to this request; `None` if it is not a reply to it.
pub fn decode_reply(access: Access, data: &[u8], pdu: &[u8]) -> Option<Reply> {
    let code = function_code(access, data);
    match *pdu {
        [function, exception] if function == code | EXCEPTION => {
            Some(Reply::Failed(Failure::Exception(exception)))
        }
        _ if access == Access::OTHER => {
            (pdu.first() == Some(&code)).then(|| Reply::Data(pdu.to_vec()))
        }
        _ if access.function().is_write() => (pdu == head(access, data)).then_some(Reply::Written),
        [function, count, ref values @ ..]
            if function == code
                && values.len() == count.into()
                && values.len() == access.data_len() =>
        {
            Some(Reply::Data(values.to_vec()))
        }
        _ => None,
    }
}

/// The length of a successful reply's PDU.
pub(crate) fn success_length(access: Access) -> usize {
    if access.function().is_write() {
        5
    } else {
        2 + access.data_len()
    }
}

pub(crate) fn request_length(pdu: &[u8]) -> Length {
    match *pdu {
        [1..=6, ..] => Length::Known(5),
        [function @ (15 | 16), _, _, high, low, bytes, ..] => {
            let count = usize::from(u16::from_be_bytes([high, low]));
            let needed = if function == 15 {
                count.div_ceil(8)
            } else {
                count * 2
            };
            if needed == bytes.into() {
                Length::Known(6 + needed)
            } else {
                Length::Unknown
            }
        }
        [] | [15 | 16, ..] => Length::NotYet,
        _ => Length::Unknown,
    }
}

pub(crate) fn reply_length(pdu: &[u8]) -> Length {
    match *pdu {
        [1..=4, bytes @ ..=251, ..] => Length::Known(2 + usize::from(bytes)),
        [5 | 6 | 15 | 16, ..] => Length::Known(5),
        [0x81..=0xAB, ..] => Length::Known(2),
        [] | [1..=4] => Length::NotYet,
        _ => Length::Unknown,
    }
}

/// The length that the standard gives the reply `pdu` to a `request` with another function.
pub(crate) fn other_reply_length(request: &[u8], pdu: &[u8]) -> Option<usize> {
    match *pdu {
        [EXCEPTION..=0xFF, ..] | [7, ..] => Some(2),
        [8 | 22, ..] => Some(request.len()),
        [11, ..] => Some(5),
        [12 | 17 | 20 | 21 | 23, bytes, ..] => Some(2 + usize::from(bytes)),
        [24, high, low, ..] => Some(3 + usize::from(u16::from_be_bytes([high, low]))),
        // A device's identification: each object is a number, a length and that many bytes.
        [43, 14, _, _, _, _, objects, ..] => (0..objects).try_fold(7, |start, _| {
            Some(start + 2 + usize::from(*pdu.get(start + 1)?))
        }),
        _ => None,
    }
}
