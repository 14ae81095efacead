//! Finds the title and the header of a file from its first lines.

use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;

use super::graphs::{Preamble, is_an_edge};
use super::sample::{Record, Sample, TITLE, is_value};
use super::separator::separator_of;
use crate::files::cells::MISSING;
use crate::files::choices::Choices;
use crate::files::records::{Dialect, Escape};
use crate::files::source::Source;

#[derive(Debug)]
#[expect(clippy::struct_excessive_bools, reason = "independent findings")]
pub(in crate::files) struct Layout {
    pub separator: u8,
    /// The lines before the header or the first row.
    pub top: usize,
    /// The lines before the first row.
    pub skip: usize,
    /// The cells of the header, if there is one.
    pub header: Option<Vec<String>>,
    /// The cells of the header or of the first row.
    pub first_line: Vec<String>,
    pub header_is_a_guess: bool,
    /// Whether that header is an edge after all, to a user who names the columns.
    pub header_may_be_an_edge: bool,
    pub is_edge_list: bool,
    /// Whether a line above the table could not be read, and has a backslash before a quote.
    pub has_escaped_title: bool,
    /// Whether the file starts with its rows, or with one line of exactly their names.
    pub starts_plainly: bool,
    pub names: Vec<String>,
    /// What had to be guessed.
    pub notes: Vec<String>,
}

/// Whether `first` names the columns of `rows`, and whether that is beyond doubt.
fn is_header(first: &Record, rows: &[Record], width: usize) -> (bool, bool) {
    let is_present = |cell: &&str| !cell.is_empty() && !MISSING.contains(cell);
    // pandas leaves the cell over its index empty, and numbers the columns that have no name.
    if let [index, labels @ ..] = &first.cells[..]
        && index.is_empty()
        && labels.iter().enumerate().all(|(number, label)| *label == number.to_string())
        && rows.first().is_some_and(|row| row.cells[0] == "0")
    {
        return (true, true);
    }
    let (mut header, mut data) = (false, false);
    for (column, label) in first.cells.iter().take(width).enumerate() {
        let cells: Vec<&str> = rows
            .iter()
            .filter_map(|row| row.cells.get(column))
            .map(String::as_str)
            .filter(is_present)
            .collect();
        let typed = cells.iter().filter(|cell| is_value(cell)).count() * 2 > cells.len();
        if typed && is_present(&label.as_str()) && !is_value(label) {
            return (true, true);
        }
        // Codes such as JFK have one length and no small letters.
        let is_code = |cell: &str| cell.len() == cells[0].len() && !cell.chars().any(char::is_lowercase);
        let coded =
            cells.len() > 1 && cells.iter().filter(|cell| is_code(cell)).count() * 10 >= cells.len() * 9;
        header |= !typed && coded && label.chars().any(char::is_lowercase);
        data |= is_value(label)
            || cells.contains(&label.as_str())
            || (coded && cells.len() > 20 && is_code(label));
        data |= column > 0 && !is_present(&label.as_str());
    }
    (!data, header && !data)
}

fn is_certain_header(records: &[Record], width: usize) -> bool {
    records
        .split_first()
        .is_some_and(|(first, rows)| first.fits(width) && is_header(first, rows, width) == (true, true))
}

/// Whether `record` stands above the table, whose other records are among `rest`.
fn is_title(record: &Record, rest: &[Record], width: usize) -> bool {
    let alone = width > 1 && record.filled() == 1 && !is_value(&record.cells[0]);
    // A row of headings over groups of columns has gaps, and the names come under it.
    let groups = record.cells.iter().take(width).skip(1).any(String::is_empty);
    !record.fits(width)
        || rest.first().is_some_and(|next| {
            (alone && (width > 2 || next.after_gap))
                || ((alone || next.after_gap || groups) && is_certain_header(rest, width))
        })
}

/// A header with the wrong number of names looks like a title. Taking it for one would lose all names,
/// and so turn a natural join into a cross product. Nor can anyone tell which column has no name.
fn refuse_a_miscounted_header(title: &Record, table: &[Record], width: usize, separator: u8) -> Result<()> {
    let names = title.filled();
    let is_comment = title.cells[0].starts_with(['#', '%']) || title.cells[0].starts_with("sep=");
    let are_names = !is_comment && title.cells.iter().all(|cell| !is_value(cell));
    let could_be_a_header = match (names, separator) {
        // Any title is one field, and with spaces as the separator it is any number of them.
        (1, _) => width == 2 && !title.cells[0].contains(' '),
        (_, b' ') => names + 1 == width,
        _ => true,
    };
    let heads_the_rows = !table[0].after_gap && !is_certain_header(table, width);
    let is_above_a_likely_header = names == 1 && is_header(&table[0], &table[1..], width).0;
    if title.fits(width) || !are_names || !could_be_a_header || !heads_the_rows || is_above_a_likely_header {
        return Ok(());
    }
    let line = title.lines.0 + 1;
    exec_err!(
        "line {line} looks like a header, but it has {names} names and the rows have {width} fields; \
         give it a name for each field, or skip it with the option 'text.skip' '{line}'"
    )
}

/// The number of records above the table.
fn count_titles(records: &[Record], width: usize, separator: u8, is_edge_list: bool) -> Result<usize> {
    let places = 0..records.len().min(TITLE);
    if is_edge_list {
        return Ok(places.take_while(|&place| records[place].filled() < 2).count());
    }
    let titles = places.take_while(|&place| is_title(&records[place], &records[place + 1..], width)).count();
    if (1..records.len()).contains(&titles) {
        refuse_a_miscounted_header(&records[titles - 1], &records[titles..], width, separator)?;
    }
    Ok(titles)
}

/// Whether `first`, which may be a header, is likelier to be an edge if the file is an edge list.
fn may_be_an_edge(first: &Record, rows: &[Record], head: &str, is_expected: bool) -> bool {
    fn ends(record: &Record) -> Option<[&str; 2]> {
        record.cells.first_chunk().map(|[source, target]: &[String; 2]| [source.as_str(), target.as_str()])
    }
    let edges: Vec<_> = rows.iter().filter_map(ends).collect();
    let rest = head.splitn(first.lines.1 + 1, '\n').nth(first.lines.1).unwrap_or_default();
    ends(first).is_some_and(|first| is_an_edge(first, &edges, rest, is_expected))
}

/// A name for each column, all different.
fn names_of(header: Option<&[String]>, width: usize) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for column in 0..width {
        let mut name = header.and_then(|cells| cells.get(column)).map_or("", |cell| cell.trim()).to_owned();
        while name.is_empty() || names.contains(&name) {
            name = format!("{}_{}", if name.is_empty() { "column" } else { &name }, column + 1);
        }
        names.push(name);
    }
    names
}

impl Layout {
    /// `head` is whole lines. What is among the `choices` is not guessed.
    pub(in crate::files) fn of(head: &str, source: &Source, choices: &Choices) -> Result<Self> {
        let Preamble { is_edge_list, lines, mut notes } = Preamble::of(head, &source.path, &source.extension);
        // Lines of the preamble become blank, so that the others keep their numbers.
        let preamble = if choices.skip.is_some() { 0 } else { lines };
        let head = "\n".repeat(preamble) + &head.split_inclusive('\n').skip(preamble).collect::<String>();

        let escape = choices.escape.unwrap_or(Escape::Doubled);
        let separator =
            choices.separator.unwrap_or_else(|| separator_of(&head, &source.extension, is_edge_list, escape));
        let mut sample = Sample::of(&head, Dialect { separator, escape });
        sample.records.retain(|record| record.lines.0 >= choices.skip.unwrap_or(0));
        let longest = sample.records.iter().map(Record::filled).max().unwrap_or(0);
        let width = if is_edge_list { longest } else { sample.width() };

        let titles = match choices.skip {
            Some(_) => 0,
            None => count_titles(&sample.records, width, separator, is_edge_list)?,
        };
        let (titles, table) = sample.records.split_at(titles);
        let no_rows = || exec_datafusion_err!("it has no rows, or no regular ones near its start");
        let (first, rows) = table.split_first().ok_or_else(no_rows)?;
        if let Some(title) = titles.iter().find(|title| !title.cells[0].starts_with('#')) {
            let line = first.lines.0 + 1;
            notes.push(format!("the lines before line {line} ({:?}) are taken for a title", title.cells[0]));
        }
        let width = if is_edge_list { width } else { width.min(first.cells.len()) };

        let (mut has_header, mut is_certain) =
            choices.header.map_or_else(|| is_header(first, rows, width), |given| (given, true));
        let expects_edges = is_edge_list || (width == 2 && !source.extension.ends_with("sv"));
        let may_be_an_edge = has_header && !is_certain && may_be_an_edge(first, rows, &head, expects_edges);
        if is_edge_list && choices.header.is_none() && (lines > 0 || may_be_an_edge || !has_header) {
            // Such files have no header, unless it stands over numbers.
            (has_header, is_certain) = (has_header && is_certain, true);
        }
        let header = has_header.then(|| first.cells[..width.min(first.cells.len())].to_vec());
        let top = first.lines.0;
        let skip = if has_header { first.lines.1 } else { top };
        let padded_quote = head.lines().next().is_some_and(|line| line.contains(" \""));
        let mut layout = Self {
            separator,
            top,
            skip,
            names: names_of(header.as_deref(), width),
            header,
            first_line: first.cells.clone(),
            header_is_a_guess: !is_certain,
            header_may_be_an_edge: has_header && may_be_an_edge,
            is_edge_list,
            has_escaped_title: sample.flawed > 0 && head.lines().take(top).any(|line| line.contains("\\\"")),
            starts_plainly: top == 0 && skip <= 1 && first.cells.len() == width && !padded_quote,
            notes,
        };
        if !is_certain {
            layout.note_first_line(first);
        }
        layout.note_doubts(rows, choices);
        Ok(layout)
    }

    fn note_first_line(&mut self, first: &Record) {
        let taken = match self.header {
            Some(_) if self.header_may_be_an_edge => {
                "a header, or for an edge where an input names the columns"
            }
            Some(_) => "a header",
            None => "data, so the columns are column_1, column_2 and so on",
        };
        let cells = first.cells[..self.names.len().min(first.cells.len()).min(4)].join(", ");
        self.notes.push(format!("line {} ({cells}) is taken for {taken}", first.lines.0 + 1));
    }

    /// `rows` are the records after the first.
    fn note_doubts(&mut self, rows: &[Record], choices: &Choices) {
        let has_values = |rows: &[Record]| rows.iter().flat_map(|row| &row.cells).any(|cell| is_value(cell));
        if self.header.is_some()
            && choices.header.is_none()
            && is_certain_header(rows, self.names.len())
            && !has_values(&rows[..1])
            && has_values(&rows[1..])
        {
            let line = rows[0].lines.0 + 1;
            self.notes.push(format!("line {line} may be units or more names, and is taken for data"));
        }
        if self.separator == b' ' && choices.separator.is_none() && !self.is_edge_list && !has_values(rows) {
            self.notes.push("spaces are taken to separate columns".into());
        }
    }
}
