//! Fits a line to a join of ten billion rows. It reads until the slope settles, then drops the stream.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Float64Type;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;

/// Stop when the slope's standard error is this small.
const TOLERANCE: f64 = 0.002;

/// Least squares for `y = slope * x + intercept`, one row at a time.
#[derive(Default)]
struct Fit {
    rows: f64,
    mean_x: f64,
    mean_y: f64,
    xx: f64,
    xy: f64,
    yy: f64,
}

impl Fit {
    fn add(&mut self, x: f64, y: f64) {
        self.rows += 1.0;
        let (dx, dy) = (x - self.mean_x, y - self.mean_y);
        self.mean_x += dx / self.rows;
        self.mean_y += dy / self.rows;
        self.xx += dx * (x - self.mean_x);
        self.xy += dx * (y - self.mean_y);
        self.yy += dy * (y - self.mean_y);
    }

    fn slope(&self) -> f64 {
        self.xy / self.xx
    }

    /// This formula holds because the rows so far are a uniform sample.
    fn standard_error(&self) -> f64 {
        ((self.yy - self.slope() * self.xy) / (self.rows - 2.0) / self.xx).sqrt()
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    datafusion_random_join::register(&ctx)?;
    let people = "CREATE TABLE people AS
                  SELECT value % 100 AS town, value % 100 + 50 * sin(value) AS income FROM range(1000000)";
    ctx.sql(people).await?;

    // How well does one person's income predict that of another in the same town?
    let pairs = ctx.sql("SELECT x, y FROM random_join('people(town, x)', 'people(town, y)')").await?;
    let mut stream = pairs.execute_stream().await?;
    let mut fit = Fit::default();
    while let Some(batch) = stream.try_next().await? {
        let [x, y] = [0, 1].map(|column| batch.column(column).as_primitive::<Float64Type>().values());
        x.iter().zip(y).for_each(|(&x, &y)| fit.add(x, y));
        if fit.standard_error() < TOLERANCE {
            break;
        }
    }
    // This stops the join and frees its memory.
    drop(stream);
    println!("slope {:.3} ± {:.3} after {} of 10^10 rows", fit.slope(), fit.standard_error(), fit.rows);
    Ok(())
}
