//! Samples the join of a Parquet file and an in-memory table, from an application's own session.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::dataframe::DataFrameWriteOptions;
use datafusion::error::Result;
use datafusion::prelude::{ParquetReadOptions, SessionContext};

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    datafusion_random_join::register(&ctx)?;

    let folder = tempfile::tempdir()?;
    let path = folder.path().join("visits.parquet").to_string_lossy().into_owned();
    let visits = ctx.sql("SELECT value AS visitor, value % 3 AS shop FROM range(100000)").await?;
    visits.write_parquet(&path, DataFrameWriteOptions::new(), None).await?;
    ctx.register_parquet("visits", &path, ParquetReadOptions::default()).await?;

    let shops: [(&str, ArrayRef); 2] = [
        ("shop", Arc::new(Int64Array::from(vec![0, 1, 2]))),
        ("name", Arc::new(StringArray::from(vec!["bakery", "florist", "grocer"]))),
    ];
    ctx.register_batch("shops", RecordBatch::try_from_iter(shops)?)?;

    // Five of the 3.3 billion pairs of visitors to the same shop.
    let pairs = "SELECT * FROM random_join('visits(a, shop)', 'visits(b, shop)', 'shops', seed => 42)
                 WHERE a <> b LIMIT 5";
    ctx.sql(pairs).await?.show().await
}
