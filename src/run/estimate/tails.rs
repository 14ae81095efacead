//! Tells from a pass over the inputs which of their values are heavy-tailed.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Float64Type;

use crate::costs::order::HEAVY_TAIL_REACH;
use crate::spec::Tail;

#[derive(Debug)]
pub(super) struct Tails {
    /// The tail of each value, if rows are drawn in proportion to it.
    pub heavy: Vec<Option<Tail>>,
    /// How many times the mean one row may hold, of the values that are not drawn so.
    pub reach: f64,
    /// The rows of the largest input that was measured.
    pub rows: f64,
}

impl Tails {
    /// `figures` have a row for each value: its mean size, its centre, its least, its greatest, its rows and its place. For a value that is
    /// `squared`, the size is the square of its distance from its mean.
    pub(super) fn of(figures: &[RecordBatch], squared: &[bool]) -> Self {
        let mut tails = Self { heavy: vec![None; squared.len()], reach: 1.0, rows: 0.0 };
        for (batch, row) in
            figures.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)))
        {
            let figure =
                |column: usize| batch.column(column).as_primitive::<Float64Type>().iter().nth(row).flatten();
            let [size, centre, least, greatest, rows, place] =
                [0, 1, 2, 3, 4, 5].map(|column| figure(column).unwrap_or(f64::NAN));
            tails.rows = tails.rows.max(rows);
            // The last digits of a mean vary from run to run, and must not reach a seeded sample.
            let scale = size.log2().round().exp2();
            let (centre, power) =
                ((centre / scale.sqrt()).round() * scale.sqrt(), if squared[place as usize] { 2 } else { 1 });
            let reach = (least - centre).abs().max((greatest - centre).abs()).powi(power) / scale;
            match reach {
                _ if !reach.is_finite() => {}
                ..=HEAVY_TAIL_REACH => tails.reach = tails.reach.max(reach),
                _ => tails.heavy[place as usize] = Some(Tail { centre, scale }),
            }
        }
        tails
    }
}
