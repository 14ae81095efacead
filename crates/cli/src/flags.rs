//! The command line, which is that of datafusion-cli.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use clap::Parser;
use clap::builder::NonEmptyStringValueParser;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreMode;
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;

#[derive(Debug, Parser)]
#[command(name = "random-join", version, about = "The DataFusion SQL shell, with random_join")]
#[command(after_help = "To see where to start, run: random-join -c help")]
pub(crate) struct Flags {
    /// Resolve the paths of tables from this folder
    #[arg(short = 'p', long, value_parser = folder)]
    pub data_path: Option<PathBuf>,

    /// Rows in each batch
    #[arg(short, long)]
    pub batch_size: Option<NonZeroUsize>,

    /// Run these statements and exit
    #[arg(short, long, num_args = 0.., value_parser = NonEmptyStringValueParser::new())]
    pub command: Vec<String>,

    /// Limit the memory pool, for instance to 512m or 10g [default: most of the machine's memory]
    #[arg(short, long, value_parser = bytes)]
    pub memory_limit: Option<usize>,

    /// Run the statements in these files and exit
    #[arg(short, long, num_args = 0.., value_parser = readable_file)]
    pub file: Vec<String>,

    /// Run these files at the start of an interactive session, in place of ~/.datafusionrc
    #[arg(short, long, num_args = 0.., value_parser = readable_file, conflicts_with = "file")]
    rc: Option<Vec<String>>,

    /// How results are printed
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    pub format: PrintFormat,

    /// Print results and nothing else
    #[arg(short, long)]
    pub quiet: bool,

    /// How the memory limit is shared out: greedy or fair
    #[arg(long, default_value_t = PoolType::Greedy)]
    pub mem_pool_type: PoolType,

    /// How many of the largest consumers an out-of-memory error lists; 0 turns tracking off
    #[arg(long, default_value_t = 3)]
    pub top_memory_consumers: usize,

    /// The most rows that a table shows: a number, or inf
    #[arg(long, default_value = "40")]
    pub maxrows: MaxRows,

    /// Highlight syntax
    #[arg(long)]
    pub color: bool,

    /// Limit the disk space for spilling, for instance to 10g [default: 100g]
    #[arg(short, long, value_parser = bytes)]
    pub disk_limit: Option<usize>,

    /// Profile requests to object stores: disabled, summary or trace
    #[arg(long, default_value_t = InstrumentedObjectStoreMode::Disabled)]
    pub object_store_profiling: InstrumentedObjectStoreMode,
}

impl Flags {
    pub(crate) fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty()
    }

    /// The rows after which printed results are cut, if they are.
    pub(crate) fn shown_rows(&self) -> Option<usize> {
        match (self.format, self.maxrows) {
            (PrintFormat::Automatic | PrintFormat::Table, MaxRows::Limited(rows)) => Some(rows),
            _ => None,
        }
    }

    pub(crate) fn startup_files(&self) -> Vec<String> {
        let default = || readable_file(dirs::home_dir()?.join(".datafusionrc").to_str()?).ok();
        self.rc.clone().unwrap_or_else(|| default().into_iter().collect())
    }
}

fn folder(path: &str) -> Result<PathBuf, String> {
    Path::new(path).is_dir().then(|| path.into()).ok_or_else(|| "it is not a folder".into())
}

/// The path from the root, since `--data-path` changes the folder before the file is read.
fn readable_file(path: &str) -> Result<String, String> {
    if Path::new(path).is_dir() {
        return Err("it is a folder".into());
    }
    let whole = std::fs::File::open(path).and_then(|_| std::path::absolute(path));
    Ok(whole.map_err(|error| error.to_string())?.to_string_lossy().into_owned())
}

fn bytes(text: &str) -> Result<usize, String> {
    let text = text.to_lowercase();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let power = match &text[digits.len()..] {
        "" | "b" => Some(0),
        "k" | "kb" => Some(1),
        "m" | "mb" => Some(2),
        "g" | "gb" => Some(3),
        "t" | "tb" => Some(4),
        _ => None,
    };
    let size = || digits.parse::<usize>().ok()?.checked_mul(1024_usize.checked_pow(power?)?);
    size().ok_or_else(|| "expected a whole number with b, k, m, g or t, such as 512m".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_powers_of_1024() {
        assert_eq!(["7", "64k", "1GB"].map(bytes), [Ok(7), Ok(65_536), Ok(1 << 30)]);
        assert!(["", "-1m", "1.5g", "2x", "99999999999999t"].map(bytes).iter().all(Result::is_err));
    }
}
