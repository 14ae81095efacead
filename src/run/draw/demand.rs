//! How many rows will be asked of a cursor, so that it draws neither too few at a time nor too many.

/// What will be asked of a cursor. It has no effect on the order.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Demand {
    /// The most rows that are taken.
    pub fetch: Option<usize>,
    /// About as many as are taken, if there is no such limit.
    pub likely: Option<usize>,
    /// The cursors that are expected to give those rows between them.
    pub contributors: usize,
    /// The cursors that are open at once.
    pub open_cursors: usize,
    /// No row that arrives later is needed.
    pub deadline: f64,
    pub batch_size: usize,
}

impl Demand {
    /// The demand on a cursor that gives all rows by itself.
    pub(crate) fn new(fetch: Option<usize>, batch_size: usize) -> Self {
        Self { fetch, likely: None, contributors: 1, open_cursors: 1, deadline: f64::INFINITY, batch_size }
    }

    /// The rows that are likely to be taken from this cursor, if that is known.
    pub(super) fn expected(&self) -> Option<usize> {
        let share = self.fetch.or(self.likely)? / self.contributors;
        Some(share.saturating_add(share / 4 + 16))
    }
}
