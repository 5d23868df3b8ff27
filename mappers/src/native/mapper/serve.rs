//! What a foreign master gets: each point in registers, and its quality as a discrete input.

use busway_core::image::Quality;
use busway_core::mapper::Context;
use busway_core::role::{Access, Area, Failure, Reply};

use super::NativeMapper;
use crate::native::layout::Offer;
use crate::points::value::Type;

impl NativeMapper {
    pub(super) fn answer(
        &mut self,
        cx: &mut Context<'_>,
        offer: &Offer,
        access: Access,
        data: &[u8],
    ) -> Result<Reply, Failure> {
        let range = access.range();
        match (access.function().area(), access.function().is_write()) {
            (Area::Coils, _) => Err(Failure::ILLEGAL_FUNCTION),
            (_, true) if !offer.writable => Err(Failure::ILLEGAL_FUNCTION),
            (Area::DiscreteInputs, _) => {
                let mut bits = vec![0; access.data_len()];
                for (bit, entry) in self
                    .entries
                    .get(range)
                    .ok_or(Failure::ILLEGAL_ADDRESS)?
                    .iter()
                    .enumerate()
                {
                    bits[bit / 8] |=
                        u8::from(entry.quality(cx.image) == Quality::Good) << (bit % 8);
                }
                Ok(Reply::Data(bits))
            }
            (_, false) => {
                let first = offer.starts.partition_point(|&start| start <= range.start) - 1;
                let end = offer.starts.partition_point(|&start| start < range.end);
                let entries = self
                    .entries
                    .get(first..end)
                    .ok_or(Failure::ILLEGAL_ADDRESS)?;
                let bytes =
                    entries
                        .iter()
                        .zip(&self.model.points[first..])
                        .flat_map(|(entry, point)| {
                            point
                                .seen_as()
                                .encode(&entry.value(cx.image))
                                .unwrap_or_else(|| vec![0; point.seen_as().len()])
                        });
                Ok(Reply::Data(
                    bytes
                        .skip((range.start - offer.starts[first]) * 2)
                        .take(access.data_len())
                        .collect(),
                ))
            }
            (_, true) => self
                .take_write(cx, offer, access, data)
                .map(|()| Reply::Written),
        }
    }

    /// A write covers whole points that are outputs, and is carried out whole or not at all.
    fn take_write(
        &mut self,
        cx: &mut Context<'_>,
        offer: &Offer,
        access: Access,
        mut data: &[u8],
    ) -> Result<(), Failure> {
        let boundary = |register: usize| {
            offer
                .starts
                .binary_search(&register)
                .map_err(|_| Failure::ILLEGAL_ADDRESS)
        };
        let mut writes = Vec::new();
        for index in boundary(access.range().start)?..boundary(access.range().end)? {
            let point = Some(&self.model.points[index])
                .filter(|point| point.write.is_some())
                .ok_or(Failure::ILLEGAL_ADDRESS)?;
            let bytes = data
                .split_off(..point.seen_as().len())
                .ok_or(Failure::ILLEGAL_VALUE)?;
            let sound = point.seen_as() != Type::Bool || matches!(bytes, [0, 0 | 1]);
            writes.push((
                self.homes[index],
                point
                    .encode(&point.seen_as().decode(bytes))
                    .filter(|_| sound)
                    .ok_or(Failure::ILLEGAL_VALUE)?,
                point.bus,
            ));
        }
        // A write is acknowledged only if it will be sent.
        for &(.., bus) in &writes {
            let count = writes.iter().filter(|(.., own)| *own == bus).count();
            if !self.scans[bus].engine.has_room_for(count) {
                return Err(Failure::BUSY);
            }
        }
        for (command, data, bus) in writes {
            self.scans[bus].engine.forward(command, data, None);
            self.take_events(cx, bus);
        }
        Ok(())
    }
}
