//! Decides which columns of large files are read with their keys, and which are fetched for the drawn rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};

use super::scans::Scan;
use crate::spec::{
    COMFORTABLE_BYTES, Content, FEW_ROWS, Fetch, Fetched, FileColumn, Files, Origin, Recipe, Selection, Task,
};

/// Smaller files are read as any other input is.
const LARGE_BYTES: usize = 4 << 20;
/// A second pass over any format but Parquet takes as long as the first, so it must save this much.
const WORTH_A_SCAN_BYTES: usize = 64 << 20;

pub(super) struct Passes {
    pub limit: Option<usize>,
    pub likely_limit: Option<usize>,
    /// The size of the memory pool.
    pub pool: usize,
    pub is_on_cluster: bool,
    /// Whether the user gave the recipe's seed.
    pub must_repeat: bool,
}

impl Passes {
    pub(super) fn is_large(&self, bytes: usize) -> bool {
        bytes > LARGE_BYTES.min(self.pool / 64)
    }

    /// Replaces the late columns of the recipe's output by addresses, and says how to get them back.
    pub(super) fn plan(&self, recipe: &mut Recipe, scans: &mut [Scan<'_>]) -> Option<Fetch> {
        let late: Vec<BTreeSet<usize>> =
            (0..scans.len()).map(|scan| self.late_columns(recipe, scan, &scans[scan])).collect();
        let fetch = late.iter().any(|columns| !columns.is_empty()).then(|| defer(recipe, scans, &late));
        for input in 0..recipe.inputs.len() {
            let scan = recipe.inputs[input].scan;
            if let Some(content) = self.content(recipe, input, &mut scans[scan], !late[scan].is_empty()) {
                recipe.inputs[input].content = Some(content);
            }
        }
        fetch
    }

    /// The columns that decide on drawn rows are needed for every draw, so they are never late.
    fn late_columns(&self, recipe: &Recipe, number: usize, scan: &Scan<'_>) -> BTreeSet<usize> {
        let gathered = |selection: &Selection| -> BTreeSet<usize> {
            let columns = recipe.readers_of(number).flat_map(|(input, _)| selection.gathered_from(input));
            columns.map(|(_, column)| column).collect()
        };
        let late = &gathered(&recipe.output) - &recipe.deciding().flat_map(gathered).collect();
        let pays =
            scan.files.as_ref().is_some_and(|files| self.pays(files, files.bytes_of(late.iter().copied())));
        if pays { late } else { BTreeSet::new() }
    }

    /// Whether to leave so many `bytes` in `files` for a second pass.
    fn pays(&self, files: &Files, bytes: usize) -> bool {
        let limit = self.limit.or(self.likely_limit).unwrap_or(usize::MAX);
        // A seed's fingerprints take a pass over these columns too, and so does the first pass over any format but Parquet.
        let is_downloaded_twice =
            files.downloads_most_for(limit) && (self.must_repeat || !files.is_parquet());
        let most_read_at_once = match limit < files.rows / 8 && !is_downloaded_twice {
            true if files.is_parquet() => 0,
            true => WORTH_A_SCAN_BYTES,
            false => COMFORTABLE_BYTES,
        };
        bytes > most_read_at_once.min(self.pool / 8)
    }

    /// Where a seed's fingerprints come from, if the columns behind them are not all read anyway.
    fn content(
        &self,
        recipe: &Recipe,
        input: usize,
        scan: &mut Scan<'_>,
        has_addresses: bool,
    ) -> Option<Content> {
        let own = &recipe.inputs[input];
        let (Some(Content::Columns(columns)), Some(files)) = (&own.content, &scan.files) else {
            return None;
        };
        let mut read: BTreeSet<usize> = recipe.gathered_from(input).collect();
        read.extend(own.keys.iter().map(|&(column, _)| column));
        if columns.iter().all(|column| read.contains(column)) {
            return None;
        }
        // A task that is run again reads the same files.
        if !self.must_repeat {
            return Some(Content::Fingerprints(scan.offer(FileColumn::Address)));
        }
        let draws_few =
            self.limit.is_some_and(|limit| limit <= FEW_ROWS) && recipe.deciding().next().is_none();
        let is_here = recipe.task == Task::Draw && !recipe.options.is_sharded() && !self.is_on_cluster;
        Some(if has_addresses && draws_few && is_here && files.is_parquet() && !own.keys.is_empty() {
            Content::InFiles { columns: columns.clone(), addresses: scan.offer(FileColumn::Address) }
        } else {
            Content::Fingerprints(scan.offer(FileColumn::Fingerprint(columns.clone())))
        })
    }
}

/// `late` has some columns of each scan.
fn defer(recipe: &mut Recipe, scans: &mut [Scan<'_>], late: &[BTreeSet<usize>]) -> Fetch {
    let has_late = |scan: &usize| !late[*scan].is_empty();
    let sources = (0..scans.len()).filter(has_late).filter_map(|scan| scans[scan].files.clone()).collect();
    let (mut origins, mut fields, mut columns) = (Vec::new(), Vec::new(), Vec::new());
    let mut draw = |origin: Origin, field: Field| {
        fields.iter().position(|known| *known == field).unwrap_or_else(|| {
            origins.push(origin);
            fields.push(field);
            fields.len() - 1
        })
    };
    for (&origin, field) in recipe.output.columns.iter().zip(recipe.output.schema.fields()) {
        columns.push(match origin {
            Origin::Gathered { input, column } if late[recipe.inputs[input].scan].contains(&column) => {
                let scan = recipe.inputs[input].scan;
                let address = Origin::Gathered { input, column: scans[scan].offer(FileColumn::Address) };
                let addresses =
                    draw(address, Field::new(format!("random_join#address{input}"), DataType::UInt64, true));
                Fetched::Late { source: (0..scan).filter(has_late).count(), column, addresses }
            }
            _ => Fetched::Drawn(draw(origin, (**field).clone())),
        });
    }
    let drawn = Selection { schema: Arc::new(Schema::new(fields)), columns: origins };
    Fetch { sources, schema: std::mem::replace(&mut recipe.output, drawn).schema, columns }
}
