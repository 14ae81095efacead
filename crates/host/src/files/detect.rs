//! Works out how to read a file, and how to tell the user what that assumed.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::exec_err;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::error::Result;
use encoding_rs::{Encoding, UTF_8};
use futures::TryStreamExt;

use super::choices::{Choices, separator_name};
use super::layout::Layout;
use super::plain::Plain;
use super::profile::{Profile, Reading, each_row};
use super::records::{Dialect, Escape};
use super::source::{Format, Piece, Source, blocking, legacy_encoding};

/// The text in which the layout is looked for.
const HEAD_BYTES: usize = 1 << 18;
/// The text from which types are found, so that a query on a huge file starts within a second or so.
const PROFILED_BYTES: usize = 256 << 20;
/// How many bytes of plain rows count as one towards [`PROFILED_BYTES`].
const PLAIN_DISCOUNT: usize = 8;

/// How to read one file.
#[derive(Debug)]
pub(crate) struct TextFile {
    pub(super) layout: Layout,
    pub(super) format: Format,
    pub(super) compression: FileCompressionType,
    pub(super) readings: Vec<Reading>,
    /// What was assumed.
    pub(super) notes: Vec<String>,
    /// The options that would settle it.
    pub(super) options: BTreeMap<&'static str, String>,
    /// Whether DataFusion's reader would read the same.
    pub(super) is_plain: bool,
}

impl TextFile {
    /// For each column, whether it has nothing but words such as `NA`. Its type in [`Self::schema`] is then that of NULL.
    pub(crate) fn has_only_words(&self) -> impl Iterator<Item = bool> {
        self.readings.iter().map(|reading| reading.kind.is_none() && !reading.words.is_empty())
    }

    pub(crate) fn schema(&self) -> SchemaRef {
        let field =
            |(column, reading): (usize, &Reading)| field_of(&self.layout, column, reading.data_type());
        Arc::new(Schema::new(self.readings.iter().enumerate().map(field).collect::<Vec<Field>>()))
    }
}

/// What some pieces of a file have shown.
enum Seen {
    Rows {
        profiles: Vec<Profile>,
        comments: usize,
        line: usize,
        bytes: usize,
    },
    /// So many bytes of [`Plain`] rows.
    Plain(usize),
    /// The file is not in UTF-8 after all, and likely in this.
    Legacy(&'static Encoding),
}

/// Works out how to read the file at `path`. Returns `None` if it is blank.
pub(crate) async fn detect(path: PathBuf, choices: &Choices) -> Result<Option<TextFile>> {
    let source = Source::new(path);
    let detected = detect_with(&source, choices).await;
    // A quote that is escaped as Spark does it makes a file unreadable otherwise, or its line pass for a title.
    let has_title = matches!(&detected, Ok(Some(file)) if file.layout.has_escaped_title);
    if choices.escape.is_none()
        && (detected.is_err() || has_title)
        && let escaped @ Ok(_) =
            detect_with(&source, &Choices { escape: Some(Escape::Backslash), ..choices.clone() }).await
    {
        return escaped;
    }
    detected
}

async fn detect_with(source: &Source, choices: &Choices) -> Result<Option<TextFile>> {
    let (file, chosen) = (source.clone(), choices.encoding);
    let mut encoding = blocking(move || chosen.map_or_else(|| file.marked_encoding(), Ok)).await?;
    let mut notes = Vec::new();
    loop {
        match detect_in(source, choices, encoding, notes).await? {
            Ok(detection) => return Ok(detection),
            Err(legacy) => encoding = legacy,
        }
        notes = vec![format!("the text is not UTF-8, and is read as {}", encoding.name())];
    }
}

/// The inner error is a better guess at the encoding.
async fn detect_in(
    source: &Source,
    choices: &Choices,
    encoding: &'static Encoding,
    mut notes: Vec<String>,
) -> Result<Result<Option<TextFile>, &'static Encoding>> {
    let guesses = encoding == UTF_8 && choices.encoding.is_none();
    let other_encoding =
        move |bytes: &[u8]| (guesses && str::from_utf8(bytes).is_err()).then(|| legacy_encoding(bytes))?;
    let file = source.clone();
    let (mut head, whole) = blocking(move || file.head(encoding, HEAD_BYTES)).await?;
    if whole && head.trim_ascii().is_empty() {
        return Ok(Ok(None));
    } else if !whole {
        head.truncate(memchr::memrchr2(b'\n', b'\r', &head).unwrap_or(head.len()));
    }
    if head.contains(&0) {
        return exec_err!("it has zero bytes, so it is not text in UTF-8, UTF-16 or a code page");
    }
    if let Some(legacy) = other_encoding(&head) {
        return Ok(Err(legacy));
    }
    let mut layout = Layout::of(&String::from_utf8_lossy(&head), source, choices)?;
    notes.append(&mut layout.notes);

    let width = layout.names.len();
    let least_width = if layout.is_edge_list { width.min(2) } else { width };
    let dialect = Dialect { separator: layout.separator, escape: choices.escape.unwrap_or(Escape::Doubled) };
    let format = Format { encoding, dialect, skip: layout.skip, width, least_width };
    let look = |plain: Option<Plain>, threads| {
        let choices = choices.clone();
        source.map(format, threads, move |piece| {
            match plain.as_ref().filter(|plain| plain.matches(&piece.bytes)) {
                Some(_) => Ok(Seen::Plain(piece.bytes.len())),
                None => other_encoding(&piece.bytes)
                    .map_or_else(|| profile(&piece, format, &choices), |legacy| Ok(Seen::Legacy(legacy))),
            }
        })
    };
    let (mut all, mut plain) = (vec![Profile::default(); width], None);
    if !whole && let Some(Seen::Rows { profiles, .. }) = look(None, 1)?.try_next().await? {
        let kinds = profiles.iter().map(Profile::settled_kind).collect::<Option<Vec<_>>>();
        let kinds = kinds.filter(|_| dialect.escape == Escape::Doubled);
        (plain, all) = (kinds.and_then(|kinds| Plain::new(&kinds, layout.separator)), profiles);
    }
    let mut is_plain =
        plain.is_some() && layout.starts_plainly && encoding == UTF_8 && choices.nulls.is_none();
    let mut pieces = look(plain, std::thread::available_parallelism().map_or(1, usize::from) + 1)?;
    let (mut skipped, mut read, mut effort) = (0, 0, 0);
    while let Some(seen) = pieces.try_next().await? {
        match seen {
            Seen::Legacy(legacy) => return Ok(Err(legacy)),
            Seen::Plain(bytes) => (read, effort) = (read + bytes, effort + bytes / PLAIN_DISCOUNT),
            Seen::Rows { profiles, comments, line, bytes } => {
                all.iter_mut().zip(profiles).for_each(|(all, later)| all.merge(later, line));
                (skipped, read, effort, is_plain) = (skipped + comments, read + bytes, effort + bytes, false);
            }
        }
        if effort > PROFILED_BYTES {
            notes.push(format!(
                "types come from the first {} MB, and a later value that does not fit is an error",
                read >> 20
            ));
            is_plain = false;
            break;
        }
    }
    if skipped > 0 {
        notes.push(format!("{skipped} line(s) among the rows start with '# ', and are skipped as comments"));
    }
    Ok(Ok(Some(TextFile { is_plain, ..conclude(source, choices, format, layout, &all, notes) })))
}

fn profile(piece: &Piece, format: Format, choices: &Choices) -> Result<Seen> {
    let mut profiles = vec![Profile::default(); format.width];
    let comments = each_row(piece, format, |text, fields, position| {
        for (profile, field) in profiles.iter_mut().zip(fields) {
            profile.see(&field.text(text), choices, || piece.line_at(position));
        }
    })?;
    Ok(Seen::Rows { profiles, comments, line: piece.line_at(0), bytes: piece.bytes.len() })
}

fn conclude(
    source: &Source,
    choices: &Choices,
    format: Format,
    layout: Layout,
    profiles: &[Profile],
    mut notes: Vec<String>,
) -> TextFile {
    let mut options = vec![
        ("encoding", format.encoding.name().to_owned()),
        ("separator", separator_name(layout.separator).to_owned()),
        ("skip", layout.top.to_string()),
        ("header", layout.header.is_some().to_string()),
    ];
    let (mut readings, mut columns_by_note) = (Vec::new(), BTreeMap::<String, Vec<&str>>::new());
    options.extend((format.dialect.escape == Escape::Backslash).then(|| ("escape", "backslash".into())));
    let may_be_edges = layout.is_edge_list || (layout.header.is_none() && layout.names.len() <= 3);
    for (column, (profile, name)) in profiles.iter().zip(&layout.names).enumerate() {
        let mut column_notes = Vec::new();
        readings.push(profile.reading(
            choices,
            layout.separator,
            may_be_edges && column < 2,
            &mut column_notes,
            &mut options,
        ));
        for note in column_notes {
            columns_by_note.entry(note).or_default().push(name);
        }
    }
    notes.extend(columns_by_note.iter().map(|(note, columns)| format!("in {}: {note}", columns.join(", "))));
    let mut missing: Vec<&str> = profiles.iter().flat_map(Profile::missing_words).collect();
    missing.sort_unstable();
    missing.dedup();
    options.extend((!missing.is_empty()).then(|| ("null", missing.join(","))));

    let options = options.into_iter().collect();
    TextFile { layout, format, compression: source.compression, readings, notes, options, is_plain: false }
}

/// Makes a column of the table. A column whose header cell is empty is marked, so that it is no key.
fn field_of(layout: &Layout, column: usize, data_type: DataType) -> Field {
    let name = &layout.names[column];
    let field = Field::new(name, data_type, true);
    match layout.header.as_ref().and_then(|cells| cells.get(column)) {
        Some(cell) if cell.trim().is_empty() => {
            field.with_metadata([("random_join.unnamed".into(), name.clone())].into())
        }
        _ => field,
    }
}
