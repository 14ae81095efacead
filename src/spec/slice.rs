//! The part of an order that is taken: a fraction, one of several parts, and the rows after an offset.

use renum::Share;

/// Which rows of an order are given. The default is all.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Slice {
    pub fraction: Option<Fraction>,
    pub share: Option<Share>,
    /// The first rows of what is left are passed over.
    pub offset: usize,
    /// Whether the rows keep their arrival times, and come in a uniform order that is independent of those.
    pub is_scattered: bool,
}

/// The rows whose numbers are between two chances. A row's *number* is the chance of arriving as early as it does.
#[derive(Debug, Clone, Copy, PartialEq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub(crate) struct Fraction {
    pub from: f64,
    pub to: f64,
}

impl Fraction {
    pub(crate) const ALL: Self = Self { from: 0.0, to: 1.0 };

    /// The bounds may be any numbers but NaN.
    pub(crate) fn between(from: f64, to: f64) -> Self {
        let (from, to) = (from.max(0.0), to.min(1.0));
        if from < to { Self { from, to } } else { Self { from: 0.0, to: 0.0 } }
    }

    pub(crate) fn first(chance: f64) -> Self {
        Self::between(0.0, chance)
    }

    pub(crate) fn intersection(self, other: Self) -> Self {
        Self::between(self.from.max(other.from), self.to.min(other.to))
    }

    /// The chance that a row is in it.
    pub(crate) fn chance(self) -> f64 {
        self.to - self.from
    }
}

impl Slice {
    pub(crate) fn of_fraction(fraction: Fraction) -> Self {
        Self { fraction: Some(fraction), ..Self::default() }
    }

    /// The time after which its rows arrive, if they are not the first.
    pub(crate) fn start(&self) -> Option<f64> {
        self.fraction.filter(|fraction| fraction.from > 0.0).map(|fraction| time_of(fraction.from))
    }

    /// The time by which its rows have arrived.
    pub(crate) fn deadline(&self) -> f64 {
        self.fraction.map_or(f64::INFINITY, |fraction| time_of(fraction.to))
    }

    /// What is set, as `EXPLAIN` shows it.
    pub(crate) fn shown(&self) -> Vec<(&'static str, String)> {
        let mut shown = Vec::new();
        if let Some(Fraction { from, to }) = self.fraction {
            shown.extend((from > 0.0).then(|| ("after_fraction", from.to_string())));
            shown.extend((from == 0.0 || to < 1.0).then(|| ("fraction", to.to_string())));
        }
        if let Some(Share { part, parts }) = self.share {
            shown.extend([("part", part.to_string()), ("parts", parts.to_string())]);
        }
        shown.extend(self.is_scattered.then(|| ("scattered", true.to_string())));
        shown.extend((self.offset > 0).then(|| ("offset", self.offset.to_string())));
        shown
    }
}

/// The time by which a row arrives with this `chance`.
pub(crate) fn time_of(chance: f64) -> f64 {
    -(-chance).ln_1p()
}
