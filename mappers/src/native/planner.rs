//! Merges the points into as few reads as pays, and splits a read that a device refuses.

use std::time::Duration;

use busway_core::role::{Access, Area, Function, Line, Mode};

use crate::points::point::Point;

/// One read.
#[derive(Debug, Clone)]
pub(super) struct Block {
    pub(super) bus: usize,
    pub(super) slave: u8,
    pub(super) access: Access,
    pub(super) period: Duration,
    /// In order of address.
    pub(super) points: Vec<usize>,
}

/// What transactions cost on a serial line; without one, they cost only their round trip.
pub(super) struct Costs(pub(super) Option<Line>);

fn function(area: Area) -> Function {
    match area {
        Area::Coils => Function::ReadCoils,
        Area::DiscreteInputs => Function::ReadDiscreteInputs,
        Area::InputRegisters => Function::ReadInputRegisters,
        Area::HoldingRegisters => Function::ReadHoldingRegisters,
    }
}

impl Costs {
    /// The time of a request, its reply and their two gaps.
    pub(super) fn transaction(&self, access: Access) -> Duration {
        let pdus = match access.function() {
            function if !function.is_write() => 5 + 2 + access.data_len(),
            function if function.max_count() == 1 => 5 + 5,
            _ => 6 + access.data_len() + 5,
        };
        self.exchange(pdus)
    }

    /// The most unwanted bits or registers that cost less to read than another transaction does.
    pub(super) fn widest_gap(&self, area: Area) -> usize {
        let per_byte = self.exchange(1) - self.exchange(0);
        let bytes = self
            .exchange(5 + 2)
            .as_nanos()
            .checked_div(per_byte.as_nanos())
            .map_or(usize::MAX / 8, |bytes| bytes as usize);
        if area.holds_bits() {
            bytes * 8
        } else {
            bytes / 2
        }
    }

    fn exchange(&self, pdu_bytes: usize) -> Duration {
        self.0.map_or(Duration::ZERO, |line| {
            let characters = if line.mode == Mode::Ascii {
                pdu_bytes * 2 + 14
            } else {
                pdu_bytes + 6
            };
            line.characters(characters) + line.frame_gap() * 2
        })
    }
}

/// The reads for all points that are read. Each point lies whole in exactly one.
pub(super) fn plan(points: &[Point], widest_gap: impl Fn(usize, Area) -> usize) -> Vec<Block> {
    let group = |index: &usize| {
        (
            points[*index].bus,
            points[*index].slave,
            points[*index].period,
            points[*index].area,
        )
    };
    let mut order: Vec<usize> = (0..points.len())
        .filter(|&index| points[index].write.is_none())
        .collect();
    order.sort_by_key(|index| {
        (
            group(index),
            points[*index].start,
            points[*index].range().end,
        )
    });
    let mut blocks = Vec::new();
    for mut rest in order.chunk_by(|a, b| group(a) == group(b)) {
        while let Some(first) = rest.first().map(|&index| &points[index]) {
            let (gap, most) = (
                widest_gap(first.bus, first.area),
                usize::from(function(first.area).max_count()),
            );
            let mut end = first.range().end;
            let joins = |index: &&usize| {
                let range = points[**index].range();
                let near = range.start.saturating_sub(end) <= gap
                    && range.end - first.range().start <= most;
                end = end.max(range.end);
                near
            };
            let (members, others) = rest.split_at(rest.iter().take_while(joins).count());
            blocks.push(Block::of(points, members));
            rest = others;
        }
    }
    blocks
}

impl Block {
    fn of(points: &[Point], members: &[usize]) -> Self {
        let first = &points[members[0]];
        let end = members
            .iter()
            .map(|&index| points[index].range().end)
            .max()
            .unwrap_or_default();
        let access = Access::new(
            function(first.area),
            first.start,
            (end - first.range().start) as u16,
        )
        .expect("a block is within one transaction");
        Self {
            bus: first.bus,
            slave: first.slave,
            access,
            period: first.period,
            points: members.to_vec(),
        }
    }

    /// Two smaller reads, cut at the widest gap or else in the middle; `None` if all its points are
    /// in the same place.
    pub(super) fn split(&self, points: &[Point]) -> Option<[Self; 2]> {
        let range = |position: usize| points[self.points[position]].range();
        let cuts = (1..self.points.len()).filter(|&cut| range(cut) != range(cut - 1));
        let cut = cuts.max_by_key(|&cut| {
            (
                range(cut).start.saturating_sub(range(cut - 1).end),
                cut.min(self.points.len() - cut),
            )
        })?;
        Some([
            Self::of(points, &self.points[..cut]),
            Self::of(points, &self.points[cut..]),
        ])
    }
}
