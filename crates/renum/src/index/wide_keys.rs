//! Builds an [`Index`] by comparisons, for keys too wide to pack.

use std::sync::Arc;

use super::column::{Column, NULL};
use super::presorted::read_all;
use super::tuples::Index;
use crate::{Result, Workers};

pub(super) fn sort_by_comparing(columns: &[&dyn Column], rows: u32, workers: &Workers) -> Result<Index> {
    let codes = read_all(columns, rows as usize, workers)?;
    let key = |row: u32| codes.iter().map(move |column| column[row as usize]);
    let mut order = workers.buffer(rows as usize)?;
    (0..).zip(&mut order[..]).for_each(|(row, place)| *place = row);
    let has_null = |row| key(row).any(|code| code == NULL);
    workers.sort_by(&mut order, |&a, &b| {
        let by_null = has_null(a).cmp(&has_null(b));
        by_null.then_with(|| key(a).cmp(key(b)))
    })?;
    let places = order.partition_point(|&row| !has_null(row));
    order.truncate(places);

    let mut starts = workers.buffer(places + 1)?;
    let mut tuples = 0;
    for run in order.chunk_by(|&a, &b| key(a).eq(key(b))) {
        workers.check()?;
        starts[tuples + 1] = starts[tuples] + run.len() as u32;
        tuples += 1;
    }
    starts.truncate(tuples + 1);
    let sorted = workers.map(&codes, |column| {
        let mut sorted = workers.buffer(tuples)?;
        for (code, &start) in sorted.iter_mut().zip(&starts[..]) {
            *code = column[order[start as usize] as usize];
        }
        Ok(Arc::new(sorted))
    })?;
    let starts = (tuples < places).then(|| Arc::new(starts));
    Index::new(tuples as u32, sorted, starts, Some(Arc::new(order)), workers)
}
