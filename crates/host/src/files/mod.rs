//! Delimited text files as people really have them.
//!
//! DataFusion's own reader takes every `.csv` to have commas and a header. A misread header makes a
//! natural join a cross product without a word, so this looks at a file before it reads it.

mod cells;
mod choices;
mod detect;
mod graphs;
mod hints;
mod layout;
mod opened;
mod plain;
mod profile;
mod records;
mod sample;
mod scan;
mod separator;
mod source;
mod table;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory, UrlTableFactory};
use datafusion::common::{exec_datafusion_err, plan_err};
use datafusion::config::ExtensionOptions;
use datafusion::error::Result;
use datafusion::logical_expr::CreateExternalTable;
use futures::lock::Mutex;

use cells::Kind;
pub(crate) use choices::Choices;
use detect::{Detection, detect};
use opened::{OpenedFile, Stamp, stamp_of};
use source::{Source, about};

/// Formats that are not delimited text. A file with any other extension is read as that.
const OTHER_FORMATS: [&str; 6] = ["parquet", "arrow", "avro", "json", "jsonl", "ndjson"];

type Opened = (Stamp, Arc<dyn TableProvider>);

/// Opens local text files that are named by path, and tables that are `STORED AS TEXT`.
#[derive(Debug, Default)]
pub(crate) struct TextFiles {
    /// A file is looked at, and its notes are shown, once for as long as it does not change.
    known: Mutex<HashMap<PathBuf, Opened>>,
}

fn local(location: &str) -> Source {
    let path = location.strip_prefix("file://").unwrap_or(location);
    let at_home = path.strip_prefix("~/").and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    Source::new(at_home.unwrap_or_else(|| path.into()))
}

/// A statement that reads the file with nothing left to assume.
fn statement<'a>(source: &Source, options: impl Iterator<Item = (&'a &'a str, &'a String)>) -> String {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', "''"));
    let options: Vec<String> =
        options.map(|(name, value)| format!("'text.{name}' {}", quoted(value))).collect();
    let options =
        if options.is_empty() { String::new() } else { format!(" OPTIONS ({})", options.join(", ")) };
    format!(
        "CREATE EXTERNAL TABLE t STORED AS TEXT LOCATION {}{options};",
        quoted(&source.path.to_string_lossy())
    )
}

/// On standard error, so that results stay clean.
fn report(Detection { table, notes, options, .. }: &Detection) {
    if !notes.is_empty() {
        eprintln!("Reading {}:\n  - {}", table.source.path.display(), notes.join("\n  - "));
        eprintln!("  To settle this, adjust and run:\n  {}", statement(&table.source, options.iter()));
    }
}

#[async_trait]
impl UrlTableFactory for TextFiles {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let source = local(name);
        // A bare word is the name of a table, even if a file has that name too.
        let is_text = name.contains(['.', '/']) && !OTHER_FORMATS.contains(&source.extension.as_str());
        let Some(stamp) = stamp_of(&source).filter(|_| is_text) else {
            return Ok(None);
        };
        let mut known = self.known.lock().await;
        if let Some((_, table)) = known.get(&source.path).filter(|known| known.0 == stamp) {
            return Ok(Some(Arc::clone(table)));
        }
        let detection = detect(&source, &Choices::default()).await.map_err(|error| {
            let way_round = statement(&source, [(&"separator", &"comma".to_owned())].into_iter());
            exec_datafusion_err!(
                "{}. Options go in a statement such as: {way_round}",
                about(&source, &error).message()
            )
        })?;
        report(&detection);
        // DataFusion would take these characters for a pattern.
        let is_plain = detection.is_plain && !name.contains(['*', '?', '[']);
        let detected = detection.table;
        let table = if is_plain { plain::stock_table(&detected)? } else { Arc::new(detected.clone()) };
        let table: Arc<dyn TableProvider> = Arc::new(OpenedFile {
            table,
            detected,
            choices: Choices::default(),
            verified: Some(stamp).into(),
        });
        known.insert(source.path, (stamp, Arc::clone(&table)));
        Ok(Some(table))
    }
}

#[async_trait]
impl TableProviderFactory for TextFiles {
    async fn create(&self, _: &dyn Session, command: &CreateExternalTable) -> Result<Arc<dyn TableProvider>> {
        let [location] = &command.locations[..] else {
            return plan_err!("a table that is STORED AS TEXT is one local file");
        };
        let (source, mut choices) = (local(location), Choices::default());
        command.options.iter().try_for_each(|(key, value)| choices.set(key, value))?;
        let verified = stamp_of(&source).into();
        let mut detection = detect(&source, &choices).await.map_err(|error| about(&source, &error))?;
        let detected = detection.table.clone();
        let (table, declared) = (&mut detection.table, command.schema.inner());
        if declared.fields().is_empty() {
            report(&detection);
        } else if declared.fields().len() == table.readings.len() {
            for (reading, field) in table.readings.iter_mut().zip(declared.fields()) {
                // Anything else is cast from the text, which keeps a decimal's digits.
                let respelled =
                    matches!(reading.kind, Some(Kind::CommaNumber | Kind::DayFirst | Kind::MonthFirst));
                if field.data_type().is_string()
                    || !(respelled || reading.kind.is_some_and(|own| own.data_type() == *field.data_type()))
                {
                    reading.kind = Some(Kind::Text);
                }
            }
            table.schema = Arc::clone(declared);
            table.hints.clear();
        } else {
            return plan_err!(
                "{location} has {} columns, but {} are declared",
                table.readings.len(),
                declared.fields().len()
            );
        }
        Ok(Arc::new(OpenedFile { table: Arc::new(detection.table), detected, choices, verified }))
    }
}
