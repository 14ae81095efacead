//! Finds the columns of a file, and what reads it.

use std::collections::HashMap;
use std::slice;
use std::sync::{Arc, Mutex, PoisonError};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{exec_datafusion_err, exec_err, internal_datafusion_err, plan_datafusion_err};
use datafusion::datasource::file_format::FileFormat;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion_random_join::host::{forget_replaced_footer, is_same_version};

use super::json::columns_of_array;
use super::kind::{Kind, compression_of};
use super::location::{Listed, Location};
use crate::files::{Choices, TextFile, detect};

/// How the files of a table are read.
#[derive(Debug, Clone)]
pub(super) enum Format {
    /// By one of DataFusion's readers, with the same options for all.
    Stock(Arc<dyn FileFormat>),
    /// By the reader with this name, with the options that each file needs.
    Fitted(&'static str),
    Text(Choices, Arc<TextFiles>),
}

/// What reads one file.
#[derive(Debug, Clone)]
pub(super) enum Reader {
    /// One of DataFusion's readers, with the options by which it differs from the readers of the table's
    /// other files.
    Stock(Arc<dyn FileFormat>, Vec<(String, String)>),
    Text(Arc<TextFile>),
}

impl Reader {
    /// The name of its format.
    pub(super) fn extension(&self) -> String {
        match self {
            Self::Stock(format, _) => format.get_ext(),
            Self::Text(_) => "text".into(),
        }
    }

    pub(super) fn text(&self) -> Option<&TextFile> {
        match self {
            Self::Stock(..) => None,
            Self::Text(text) => Some(text),
        }
    }

    /// Whether it reads text, whose columns go by position and can have any type.
    pub(super) fn is_delimited(&self) -> bool {
        ["csv", "text"].contains(&self.extension().as_str())
    }
}

/// A file's own columns, and what reads it.
#[derive(Debug, Clone)]
pub(super) struct Description {
    pub schema: SchemaRef,
    pub reader: Reader,
}

/// The text files that have been looked at. That takes a pass over a file, once for as long as it does not change.
#[derive(Debug, Default)]
pub(super) struct TextFiles(Mutex<HashMap<(Path, Choices), (ObjectMeta, Detected)>>);

/// What was detected about a text file, or `None` if it is blank.
type Detected = Option<Arc<TextFile>>;

impl TextFiles {
    async fn detected(&self, file: &ObjectMeta, choices: &Choices) -> Result<Detected> {
        let known = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (file.location.clone(), choices.clone());
        if let Some((_, text)) = known().get(&key).filter(|(then, _)| is_same_version(then, file)) {
            return Ok(text.clone());
        }
        let text =
            detect(LocalFileSystem::new().path_to_filesystem(&file.location)?, choices).await?.map(Arc::new);
        known().insert(key, (file.clone(), text.clone()));
        Ok(text)
    }
}

/// DataFusion's reader with this `name`, and the session's options but for these.
pub(super) fn stock_format(
    name: &str,
    options: &HashMap<String, String>,
    session: &dyn Session,
) -> Result<Arc<dyn FileFormat>> {
    let state = session.as_any().downcast_ref::<SessionState>();
    let state = state.ok_or_else(|| internal_datafusion_err!("a table of files needs a SessionState"))?;
    let factory = state.get_file_format_factory(name);
    factory.ok_or_else(|| plan_datafusion_err!("{name} files cannot be read here"))?.create(state, options)
}

impl Format {
    /// Returns the format for files of one `kind`, of which `example` is the first.
    pub(super) fn of(
        kind: &Kind,
        example: &Listed,
        location: &Location,
        text_files: &Arc<TextFiles>,
        session: &dyn Session,
    ) -> Result<Self> {
        let shown = location.shown(&example.meta.location);
        Ok(match kind {
            Kind::Parquet => Self::Stock(stock_format("parquet", &HashMap::new(), session)?),
            Kind::Arrow => Self::Fitted("arrow"),
            Kind::Avro => Self::Fitted("avro"),
            Kind::Json => Self::Fitted("json"),
            Kind::Foreign(what) => return exec_err!("{shown} is {what}"),
            Kind::Delimited | Kind::Other(_) if location.is_local() => {
                Self::Text(Choices::default(), Arc::clone(text_files))
            }
            Kind::Delimited if example.name().to_lowercase().contains(".csv") => Self::Fitted("csv"),
            Kind::Delimited | Kind::Other(_) => {
                return exec_err!(
                    "the layout of {shown} is not known, and is worked out only for local files; download it, or give its \
                     options in CREATE EXTERNAL TABLE ... STORED AS CSV"
                );
            }
        })
    }

    /// Finds the columns and the reader of a file. Returns `None` if it has nothing in it.
    pub(super) async fn describe(
        &self,
        file: &Listed,
        location: &Location,
        session: &dyn Session,
    ) -> Result<Option<Description>> {
        if file.meta.size == 0 {
            return Ok(None);
        }
        let described = async {
            let (store, mut columns) = (location.store(session)?, None);
            let (format, options) = match self {
                Self::Text(choices, known) => {
                    let text = known.detected(&file.meta, choices).await?;
                    return Ok(
                        text.map(|text| Description { schema: text.schema(), reader: Reader::Text(text) })
                    );
                }
                Self::Stock(format) => (Arc::clone(format), Vec::new()),
                Self::Fitted(name) => {
                    let (compression, mut options) = (compression_of(file), Vec::new());
                    if compression.is_compressed() {
                        options.push(("format.compression".into(), compression.get_variant().to_string()));
                    }
                    if *name == "json" {
                        columns = columns_of_array(file, &*store).await?;
                        options.extend(
                            columns.is_some().then(|| ("format.newline_delimited".into(), "false".into())),
                        );
                    }
                    (stock_format(name, &options.iter().cloned().collect(), session)?, options)
                }
            };
            forget_replaced_footer(&file.meta, &session.runtime_env().cache_manager);
            let schema = match columns {
                Some(columns) => columns,
                None => format.infer_schema(session, &store, slice::from_ref(&file.meta)).await?,
            };
            let reader = Reader::Stock(format, options);
            let is_blank = reader.is_delimited() && schema.fields().is_empty();
            Ok((!is_blank).then_some(Description { schema, reader }))
        };
        described.await.map_err(|error: DataFusionError| match error.find_root() {
            // These name the file, and their kind matters to the caller.
            DataFusionError::ObjectStore(_) | DataFusionError::ResourcesExhausted(_) => error,
            cause => exec_datafusion_err!(
                "cannot read {}: {}",
                location.shown(&file.meta.location),
                cause.message()
            ),
        })
    }
}
