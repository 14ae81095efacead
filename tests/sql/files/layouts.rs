//! Two tables, and random ways to lay them out in files.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, StringArray, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::Int64Type;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::prelude::{SessionConfig, SessionContext};
use rand::prelude::*;

use crate::support::{rewriting, rows};

pub(super) const POOL: usize = 12 << 20;
pub(super) const SALES: i64 = 8000;
pub(super) const SHOPS: i64 = 1200;

pub(super) async fn pooled(partitions: usize, batch_size: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(POOL, 1.0).build_arc().unwrap();
    let config = SessionConfig::new().with_target_partitions(partitions).with_batch_size(batch_size);
    let ctx = SessionContext::new_with_config_rt(config.with_repartition_file_min_size(1000), runtime);
    datafusion_random_join::register(&ctx).unwrap();
    rewriting(ctx).await
}

fn integers(len: i64, value: impl Fn(i64) -> Option<i64>) -> ArrayRef {
    Arc::new((0..len).map(value).collect::<Int64Array>())
}

fn texts(len: i64, value: impl Fn(i64) -> Option<String>) -> ArrayRef {
    Arc::new((0..len).map(value).collect::<StringArray>())
}

/// Low-numbered shops have the most sales. Some sales have no shop, or one that does not exist. The last
/// hundred repeat the first. `extra` is NULL in the whole of year 0.
pub(super) fn sales() -> RecordBatch {
    let id = |row: i64| row % (SALES - 100);
    let shop = |row: i64| (id(row) % 50 != 0).then(|| (id(row) * 7919 % 1300).pow(2) / 1300);
    RecordBatch::try_from_iter_with_nullable([
        ("id", integers(SALES, |row| Some(id(row))), true),
        ("shop", integers(SALES, shop), true),
        ("code", texts(SALES, |row| shop(row).map(|shop| format!("the code of shop {shop}"))), true),
        (
            "price",
            Arc::new(Float64Array::from_iter_values((0..SALES).map(|row| (id(row) % 97) as f64 + 0.5))),
            true,
        ),
        (
            "note",
            texts(SALES, |row| (id(row) % 11 != 0).then(|| format!("note {:05} ", id(row)).repeat(22))),
            true,
        ),
        ("extra", integers(SALES, |row| (id(row) % 3 != 0).then(|| id(row) % 5)), true),
        ("year", integers(SALES, |row| Some(id(row) % 3)), true),
    ])
    .unwrap()
}

pub(super) fn shops() -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable([
        ("shop", integers(SHOPS, Some), true),
        ("sign", texts(SHOPS, |shop| Some(format!("the code of shop {shop}"))), true),
        ("far", integers(SHOPS, |shop| Some(shop << 40)), true),
        ("about", texts(SHOPS, |shop| Some(format!("shop {shop:04} ").repeat(30))), true),
    ])
    .unwrap()
}

#[derive(Debug, Clone, Copy)]
#[allow(clippy::struct_excessive_bools, reason = "the choices are independent")]
pub(super) struct Layout {
    pub format: &'static str,
    pub files: usize,
    /// Whether `year` is in the names of folders. The files of year 0 then lack `extra`, if they can.
    pub by_year: bool,
    pub is_shuffled: bool,
    pub group_rows: usize,
    pub page_rows: usize,
    pub has_page_index: bool,
    pub has_dictionaries: bool,
}

impl Layout {
    pub(super) const PLAIN: Self = Self {
        format: "parquet",
        files: 1,
        by_year: false,
        is_shuffled: false,
        group_rows: 1000,
        page_rows: 50,
        has_page_index: true,
        has_dictionaries: false,
    };

    pub(super) fn random(format: &'static str, rng: &mut StdRng) -> Self {
        Self {
            format,
            files: rng.random_range(1..5),
            by_year: rng.random(),
            is_shuffled: rng.random(),
            group_rows: *[137, 1000, 10_000].choose(rng).unwrap(),
            page_rows: *[30, 400].choose(rng).unwrap(),
            has_page_index: rng.random(),
            has_dictionaries: rng.random(),
        }
    }

    pub(super) fn encode(&self, batch: &RecordBatch, out: impl std::io::Write + Send) {
        match self.format {
            "csv" => arrow::csv::Writer::new(out).write(batch).unwrap(),
            "json" => arrow::json::LineDelimitedWriter::new(out).write(batch).unwrap(),
            _ => {
                let statistics =
                    if self.has_page_index { EnabledStatistics::Page } else { EnabledStatistics::Chunk };
                let properties = WriterProperties::builder()
                    .set_max_row_group_row_count(Some(self.group_rows))
                    .set_data_page_row_count_limit(self.page_rows)
                    .set_write_batch_size(self.page_rows)
                    .set_statistics_enabled(statistics)
                    .set_offset_index_disabled(!self.has_page_index)
                    .set_dictionary_enabled(self.has_dictionaries);
                let mut writer = ArrowWriter::try_new(out, batch.schema(), Some(properties.build())).unwrap();
                writer.write(batch).unwrap();
                writer.close().unwrap();
            }
        }
    }

    /// Writes `batch` under `folder`, and declares it as the table `name`.
    pub(super) async fn declare(&self, ctx: &SessionContext, name: &str, batch: &RecordBatch, folder: &Path) {
        let folder = folder.join(name);
        let years =
            batch.column_by_name("year").filter(|_| self.by_year).map(AsArray::as_primitive::<Int64Type>);
        let mut order: Vec<u32> = (0..batch.num_rows() as u32).collect();
        if self.is_shuffled {
            order.shuffle(&mut StdRng::seed_from_u64(self.files as u64));
        }
        for year in if years.is_some() { vec![Some(0), Some(1), Some(2)] } else { vec![None] } {
            let year_rows: Vec<u32> = order
                .iter()
                .copied()
                .filter(|&row| years.map(|all| all.value(row as usize)) == year)
                .collect();
            let folder = year.map_or(folder.clone(), |year| folder.join(format!("year={year}")));
            let dropped = usize::from(year.is_some()) + usize::from(year == Some(0) && self.format != "csv");
            let batch = batch.project(&(0..batch.num_columns() - dropped).collect::<Vec<_>>()).unwrap();
            std::fs::create_dir_all(&folder).unwrap();
            for (number, file_rows) in year_rows.chunks(year_rows.len().div_ceil(self.files)).enumerate() {
                let file_batch = take_record_batch(&batch, &UInt32Array::from(file_rows.to_vec())).unwrap();
                let file = File::create(folder.join(format!("{number}.{}", self.format))).unwrap();
                self.encode(&file_batch, std::io::BufWriter::new(file));
            }
        }
        let by_year = if years.is_some() { "PARTITIONED BY (year)" } else { "" };
        let (columns, format, folder) = (columns(batch), self.format, folder.display());
        rows(
            ctx,
            &format!(
                "CREATE EXTERNAL TABLE {name} ({columns}) STORED AS {format} {by_year} LOCATION '{folder}/'"
            ),
        )
        .await;
    }
}

fn columns(batch: &RecordBatch) -> String {
    let column = |field: &arrow::datatypes::FieldRef| match field.data_type() {
        data_type if data_type.is_integer() => format!("{} BIGINT", field.name()),
        data_type if data_type.is_floating() => format!("{} DOUBLE", field.name()),
        _ => format!("{} VARCHAR", field.name()),
    };
    batch.schema().fields().iter().map(column).collect::<Vec<_>>().join(", ")
}
