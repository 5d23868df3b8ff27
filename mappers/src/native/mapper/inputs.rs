//! From the end of a read to the values of its points.
//!
//! A power of ten mostly comes in the same read as its value. Where it cannot, the value counts only
//! if the power is the same before it and after it.

use std::collections::{BTreeMap, HashMap, HashSet};

use busway_core::image::Quality;
use busway_core::mapper::Context;

use super::NativeMapper;
use crate::points::point::{Decoded, Point};
use crate::points::value::Value;

pub(super) struct Powers {
    /// By name, the points that hold one.
    points: HashMap<String, usize>,
    /// By such a point and by point: a value that waits for the next read of its power, and the
    /// power before it.
    waiting: BTreeMap<(usize, usize), (Decoded, Value)>,
}

impl Powers {
    pub(super) fn new(points: &[Point]) -> Self {
        let named = points.iter().filter_map(|point| point.factor.as_ref());
        let names: HashSet<&str> = named.map(|factor| factor.name.as_str()).collect();
        let holders = points
            .iter()
            .enumerate()
            .filter(|(_, point)| names.contains(point.name.as_str()));
        Self {
            points: holders
                .map(|(index, point)| (point.name.clone(), index))
                .collect(),
            waiting: BTreeMap::new(),
        }
    }

    fn holder_for(&self, point: &Point) -> Option<usize> {
        Some(self.points[&point.factor.as_ref()?.name])
    }
}

impl NativeMapper {
    /// Shows the end of a command: with the `data` of a read that has worked.
    pub(super) fn show_result(
        &mut self,
        cx: &mut Context<'_>,
        bus: usize,
        command: usize,
        data: Option<&[u8]>,
    ) {
        let Some(block) = self.scans[bus].reads.block(command).cloned() else {
            return self.show_output(cx, bus, command);
        };
        let start = block.access.start();
        let model = self.model.clone();
        let mut awaited_holders = Vec::new();
        let mut has_confirmed = false;
        for index in block.points() {
            self.homes[index] = command;
            let point = &model.points[index];
            let holder = self.powers.holder_for(point);
            if let Some(holder) = holder {
                self.powers.waiting.remove(&(holder, index));
            }
            let is_apart = |&holder: &usize| !block.covers(model.points[holder].range());
            match (data, holder.filter(is_apart)) {
                (None, _) => self.entries[index].mark_bad(cx.image),
                (Some(data), None) => self.take_value(cx, index, point.decode(start, data)),
                (Some(data), Some(holder)) => match self.entries[holder].quality(cx.image) {
                    Quality::NeverRead => {}
                    Quality::Good => {
                        let power = self.entries[holder].value(cx.image);
                        let value = point.decode_with(start, data, Some(power.clone()));
                        self.powers.waiting.insert((holder, index), (value, power));
                        awaited_holders.push(holder);
                    }
                    _ => self.take_value(cx, index, point.decode_with(start, data, None)),
                },
            }
            self.publish(cx, index);
            has_confirmed |= self.confirm_values(cx, index);
        }
        // Two reads that each hold the other's power must not call each other up for ever.
        for holder in awaited_holders.into_iter().filter(|_| !has_confirmed) {
            self.scans[bus].engine.wake(cx.now, self.homes[holder]);
        }
    }

    /// Shows the values that have waited for this read of `holder`. Returns whether there were any.
    fn confirm_values(&mut self, cx: &mut Context<'_>, holder: usize) -> bool {
        let mut has_any = false;
        while let Some((&key, _)) = self
            .powers
            .waiting
            .range((holder, 0)..(holder + 1, 0))
            .next()
            && let Some((value, before)) = self.powers.waiting.remove(&key)
        {
            let (_, index) = key;
            let entry = &self.entries[holder];
            if entry.quality(cx.image) == Quality::Good && entry.value(cx.image) == before {
                self.take_value(cx, index, value);
            } else {
                self.entries[index].mark_stale(cx.image);
            }
            self.publish(cx, index);
            has_any = true;
        }
        has_any
    }
}
