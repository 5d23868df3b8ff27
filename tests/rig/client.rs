//! A Modbus TCP client that may have several requests under way. It shares no code with the product.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

pub struct Client(pub TcpStream);

impl Client {
    pub fn connect(address: &str) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    pub fn frame(number: u8, unit: u8, pdu: &[u8]) -> Vec<u8> {
        [&[0, number, 0, 0, 0, pdu.len() as u8 + 1, unit], pdu].concat()
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    /// The number and the PDU of the next reply.
    pub fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut header = [0; 7];
        self.0.read_exact(&mut header).unwrap();
        let mut pdu = vec![0; usize::from(header[5]) - 1];
        self.0.read_exact(&mut pdu).unwrap();
        (header[1], pdu)
    }

    pub fn ask(&mut self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        self.send(&Self::frame(1, unit, pdu));
        self.receive().1
    }
}
