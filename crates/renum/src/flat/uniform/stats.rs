//! What the positions so far say about the number of rows.

/// How far an order has come.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct OrderStats {
    /// The number of positions in the order.
    pub end: u128,
    /// The next position.
    pub position: u128,
    /// The rows before the next position.
    pub rows: u128,
    /// The rows of the whole join, once a sweep has counted them.
    pub total: Option<u128>,
}

impl OrderStats {
    pub(super) fn left(&self) -> u128 {
        if self.total == Some(self.rows) { 0 } else { self.end - self.position }
    }

    /// The rows of the whole join, as far as is known.
    pub(super) fn estimate(&self) -> f64 {
        let scaled = self.rows as f64 * self.end as f64 / self.position.max(1) as f64;
        self.total.map_or(scaled, |total| total as f64)
    }

    /// The share of the remaining positions that hold rows, give or take `sigmas`.
    pub(super) fn rate(&self, sigmas: f64) -> f64 {
        let rate = if let Some(total) = self.total {
            (total - self.rows) as f64 / self.left().max(1) as f64
        } else {
            let rows = self.rows as f64 + 1.0;
            (rows + sigmas * rows.sqrt()) / (self.position as f64 + 1.0)
        };
        rate.clamp(0.0, 1.0)
    }
}

/// `rows`, and as many more as chance could add to a count with that mean.
pub(super) fn with_margin(rows: f64) -> f64 {
    rows + 4.0 * rows.sqrt() + 16.0
}
