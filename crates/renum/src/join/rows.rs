//! Results, as codes and references to input rows.

use super::query::Join;

/// One of an atom's rows: which of the rows that share which key tuple.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Pick {
    /// The tuple in the atom's [`Index`](crate::Index).
    pub tuple: u32,
    /// The offset in that tuple's run.
    pub copy: u32,
}

impl Pick {
    /// Stands for no row, under an [optional](crate::LinkKind::Optional) link that has no match.
    pub const ABSENT: Self = Self { tuple: u32::MAX, copy: 0 };
}

/// Consecutive rows of an order, column by column.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Rows {
    /// The number of rows.
    pub len: usize,
    /// For each variable, its shared code in each row. Empty for the variables of atoms that a link attaches.
    pub codes: Vec<Vec<u32>>,
    /// For each atom that needs rows, its row in each. Empty for the other atoms.
    pub picks: Vec<Vec<Pick>>,
    /// When each row arrives, if the order is [timed](crate::Tuning::timed). They ascend, unless it is
    /// [scattered](crate::Order::scattered).
    pub arrivals: Vec<f64>,
}

impl Rows {
    /// Appends one row of `other`.
    pub(crate) fn push_from(&mut self, other: &Self, row: usize) {
        self.codes.iter_mut().zip(&other.codes).for_each(|(column, from)| column.extend(from.get(row)));
        self.picks.iter_mut().zip(&other.picks).for_each(|(column, from)| column.extend(from.get(row)));
        self.len += 1;
    }

    /// Appends all rows of `other`, which are of the same join unless there are none.
    pub fn append(&mut self, mut other: Self) {
        if self.len == 0 {
            *self = other;
            return;
        }
        self.codes.iter_mut().zip(&mut other.codes).for_each(|(column, more)| column.append(more));
        self.picks.iter_mut().zip(&mut other.picks).for_each(|(column, more)| column.append(more));
        self.arrivals.append(&mut other.arrivals);
        self.len += other.len;
    }

    /// The memory that the rows take.
    pub fn bytes(&self) -> usize {
        let codes: usize = self.codes.iter().map(Vec::capacity).sum();
        let picks: usize = self.picks.iter().map(Vec::capacity).sum();
        codes * size_of::<u32>() + picks * size_of::<Pick>() + self.arrivals.capacity() * size_of::<f64>()
    }

    /// The rows at `places`.
    pub(crate) fn take(&self, places: &[u32]) -> Self {
        fn take<T: Copy>(column: &[T], places: &[u32]) -> Vec<T> {
            let places = if column.is_empty() { &[] } else { places };
            places.iter().map(|&place| column[place as usize]).collect()
        }
        Self {
            len: places.len(),
            codes: self.codes.iter().map(|codes| take(codes, places)).collect(),
            picks: self.picks.iter().map(|picks| take(picks, places)).collect(),
            arrivals: take(&self.arrivals, places),
        }
    }

    /// Keeps the rows at `places`, which ascend.
    pub fn keep(&mut self, places: &[usize]) {
        fn compact<T: Copy>(column: &mut [T], places: &[usize]) {
            if !column.is_empty() {
                places.iter().enumerate().for_each(|(to, &from)| column[to] = column[from]);
            }
        }
        self.codes.iter_mut().for_each(|codes| compact(codes, places));
        self.picks.iter_mut().for_each(|picks| compact(picks, places));
        compact(&mut self.arrivals, places);
        self.truncate(places.len());
    }

    /// Keeps the first `len` rows, and returns the others.
    #[must_use]
    pub fn split_off(&mut self, len: usize) -> Self {
        let codes = self.codes.iter_mut().map(|codes| codes.split_off(len.min(codes.len()))).collect();
        let picks = self.picks.iter_mut().map(|picks| picks.split_off(len.min(picks.len()))).collect();
        let arrivals = self.arrivals.split_off(len.min(self.arrivals.len()));
        Self { len: std::mem::replace(&mut self.len, len) - len, codes, picks, arrivals }
    }

    /// Keeps the first `len` rows.
    pub fn truncate(&mut self, len: usize) {
        self.arrivals.truncate(len);
        self.len = self.len.min(len);
        self.codes.iter_mut().for_each(|codes| codes.truncate(len));
        self.picks.iter_mut().for_each(|picks| picks.truncate(len));
    }
}

/// What a join's [`Rows`] hold.
#[derive(Debug, Clone)]
pub(crate) struct Outputs {
    pub(crate) variables: usize,
    pub(crate) needs_rows: Vec<bool>,
}

impl Outputs {
    pub(crate) fn of(join: &Join) -> Self {
        Self {
            variables: join.variables(),
            needs_rows: join.atoms().iter().map(|atom| atom.needs_rows).collect(),
        }
    }

    pub(crate) fn row_bytes(&self) -> usize {
        self.variables * size_of::<u32>()
            + self.needs_rows.iter().filter(|&&needed| needed).count() * size_of::<Pick>()
    }

    /// No rows yet, and room for `capacity`.
    pub(crate) fn rows(&self, capacity: usize) -> Rows {
        let picks = |&needed: &bool| Vec::with_capacity(if needed { capacity } else { 0 });
        Rows {
            len: 0,
            codes: (0..self.variables).map(|_| Vec::with_capacity(capacity)).collect(),
            picks: self.needs_rows.iter().map(picks).collect(),
            arrivals: Vec::new(),
        }
    }
}
