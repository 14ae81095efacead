//! The options of a call that say how to draw. Unlike its other options, they cannot be set for a session.

use renum::Share;

use crate::spec::{Complaint, Fraction, Method, Options, Slice};

pub(super) const NAMES: [&str; 6] = ["fraction", "group_by", "per_group", "weight", "part", "parts"];

/// The most parts of one order.
const MAX_PARTS: u32 = 1 << 30;

#[derive(Debug, Default)]
pub(super) struct DrawOptions {
    fraction: Option<f64>,
    pub group_by: Option<String>,
    pub per_group: Option<u64>,
    pub weight: Option<String>,
    part: Option<u32>,
    parts: Option<u32>,
}

impl DrawOptions {
    /// Sets the option with one of the [`NAMES`].
    pub(super) fn parse(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        let expected = |what: &str| format!("{name} must be {what}, not '{text}'");
        match name {
            "fraction" => {
                let fraction = text.parse().ok().filter(|fraction| (0.0..=1.0).contains(fraction));
                self.fraction =
                    Some(fraction.ok_or_else(|| expected("a chance from 0 to 1, such as 0.01 for 1%"))?);
            }
            "per_group" => {
                let rows = text.parse().ok().filter(|&rows| rows > 0);
                self.per_group = Some(rows.ok_or_else(|| expected("a whole number of rows, 1 or more"))?);
            }
            "part" => {
                self.part = Some(text.parse().map_err(|_| expected("a whole number from 0 to below parts"))?);
            }
            "parts" => {
                let parts = text.parse().ok().filter(|parts| (1..=MAX_PARTS).contains(parts));
                self.parts =
                    Some(parts.ok_or_else(|| expected(&format!("a whole number from 1 to {MAX_PARTS}")))?);
            }
            "group_by" => self.group_by = Some(text.to_owned()),
            _ => self.weight = Some(text.to_owned()),
        }
        Ok(())
    }

    pub(super) fn has_design(&self) -> bool {
        self.group_by.is_some() || self.weight.is_some()
    }

    /// Returns which rows of the order are given. Fails if these options contradict each other or the other
    /// `options` of the call.
    pub(super) fn slice(&self, options: &Options) -> Result<Slice, Complaint> {
        let share = match (self.part, self.parts) {
            (None, None) => None,
            (Some(part), Some(parts)) if part < parts => Some(Share { part, parts }),
            (Some(part), Some(parts)) => {
                return Err(format!(
                    "there is no part {part} of {parts}; parts are counted from 0 to {}",
                    parts - 1
                ));
            }
            _ => return Err("part and parts go together; write both, as in part => 0, parts => 4".into()),
        };
        let complaint = if self.group_by.is_some() != self.per_group.is_some() {
            "group_by and per_group go together; write both, as in group_by => 'city', per_group => 10"
        } else if self.fraction.is_some() && self.group_by.is_some() {
            "fraction and per_group both say how many rows to draw; keep one"
        } else if self.fraction.is_some() && self.weight.is_some() {
            "fraction gives each row the same chance, and weight does not; write LIMIT in place of fraction"
        } else if self.has_design() && options.method == Some(Method::Tree) {
            "the tree method knows no groups or weights; leave method out"
        } else {
            return Ok(Slice { fraction: self.fraction.map(Fraction::first), share, ..Slice::default() });
        };
        Err(complaint.into())
    }
}
