//! The options of a call that say how to draw. Unlike its other options, they cannot be set for a session.

use std::str::FromStr;

use renum::Share;

use crate::spec::{Complaint, Fraction, Method, Options, Slice};

/// The most parts of one order.
const MAX_PARTS: u32 = 1 << 30;

/// A number, or the text of an expression that gives one for each row.
#[derive(Debug)]
pub(super) enum Amount<T> {
    Constant(T),
    OfRow(String),
}

impl<T: FromStr> Amount<T> {
    /// `None` for a number that is not `valid`.
    fn parse(text: &str, is_valid: impl Fn(&T) -> bool) -> Option<Self> {
        if text.trim().parse::<f64>().is_err() {
            return Some(Self::OfRow(text.to_owned()));
        }
        text.parse().ok().filter(is_valid).map(Self::Constant)
    }
}

#[derive(Debug, Default)]
pub(in crate::sql) struct DrawOptions {
    pub(super) fraction: Option<Amount<f64>>,
    pub(super) group_by: Option<String>,
    pub(super) per_group: Option<Amount<u64>>,
    pub(super) weight: Option<String>,
    pub(super) replace: bool,
    pub(super) unique: Option<String>,
    part: Option<u32>,
    parts: Option<u32>,
}

impl DrawOptions {
    /// Sets the option with this `name`, which is one of those that say how to draw.
    pub(in crate::sql) fn parse(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        let expected = |what: &str| format!("{name} must be {what}, not '{text}'");
        match name {
            "fraction" => {
                let fraction = Amount::parse(text, |fraction| (0.0..=1.0).contains(fraction));
                self.fraction =
                    Some(fraction.ok_or_else(|| expected("a chance from 0 to 1, such as 0.01 for 1%"))?);
            }
            "per_group" => {
                let rows = Amount::parse(text, |&rows| rows > 0);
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
            "replace" => self.replace = text.to_lowercase().parse().map_err(|_| expected("true or false"))?,
            "unique" => self.unique = Some(text.to_owned()),
            "group_by" => self.group_by = Some(text.to_owned()),
            _ => self.weight = Some(text.to_owned()),
        }
        Ok(())
    }

    pub(in crate::sql) fn has_design(&self) -> bool {
        let has_chances = matches!(self.fraction, Some(Amount::OfRow(_)));
        self.group_by.is_some()
            || self.weight.is_some()
            || self.unique.is_some()
            || self.replace
            || has_chances
    }

    /// Returns which rows of the order are given. Fails if these options contradict each other or the other
    /// `options` of the call.
    pub(in crate::sql) fn slice(&self, options: &Options) -> Result<Slice, Complaint> {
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
        let (has_groups, has_fraction) = (self.group_by.is_some(), self.fraction.is_some());
        let complaint = if has_groups != self.per_group.is_some() && !(has_groups && has_fraction) {
            "group_by and per_group go together; write both, as in group_by => 'city', per_group => 10, or a fraction of each group"
        } else if has_fraction && self.per_group.is_some() {
            "fraction and per_group both say how many rows to draw; keep one"
        } else if has_fraction && !has_groups && self.weight.is_some() {
            "fraction gives each row its chance, and so does weight; write LIMIT in place of fraction, or a chance such as fraction => 'price * 0.001'"
        } else if has_fraction && !has_groups && (self.replace || self.unique.is_some()) {
            "fraction draws each row by itself, and replace and unique do not; write LIMIT in place of fraction"
        } else if self.replace && self.unique.is_some() {
            "replace draws a row again, and unique forbids that; keep one"
        } else if (has_groups || self.weight.is_some() || self.unique.is_some())
            && options.method == Some(Method::Tree)
        {
            "the tree method knows no groups or weights, nor unique; leave method out"
        } else {
            let fraction = match self.fraction {
                Some(Amount::Constant(chance)) if !has_groups => Some(Fraction::first(chance)),
                _ => None,
            };
            return Ok(Slice { fraction, share, ..Slice::default() });
        };
        Err(complaint.into())
    }
}
