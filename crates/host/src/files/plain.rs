//! The fast path for large files that have none of the oddities that the shell handles.
//!
//! One regular expression tells whether a piece has only rows like the first ones, several times
//! faster than looking at each cell. If all pieces do, DataFusion's own reader reads the file.

use memchr::memmem;
use regex::bytes::Regex;
use regex_automata::Anchored;
use regex_automata::hybrid::dfa::DFA;
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};

use super::cells::{Kind, MISSING};
use super::records::DOUBLE_COLON;

const LANES: usize = 4;
const INTEGER: &str = "-?(?:0|[1-9][0-9]{0,14})";
const DATE: &str = "(?:1[7-9]|2[01])[0-9]{2}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12][0-9]|3[01])";

/// Recognises rows that both readers read alike, and that change no column's kind.
#[derive(Debug)]
pub(super) struct Plain {
    rows: DFA,
    missing: Regex,
    separator: u8,
    /// A row of empty fields, which only DataFusion's reader would keep.
    empty_row: Vec<u8>,
}

impl Plain {
    /// Returns `None` for a separator or a kind that DataFusion's reader does not know.
    pub(super) fn new(kinds: &[Option<Kind>], separator: u8) -> Option<Self> {
        let mark = format!("\\x{separator:02x}");
        let cell = |kind: &Option<Kind>| {
            let value = match kind {
                None => return Some(String::new()),
                Some(Kind::Text) => {
                    let (inner, edge) = (format!(r#"[^"\r\n{mark}]"#), format!(r#"[^ \t"\r\n{mark}]"#));
                    return Some(format!(r#"(?:{edge}(?:{inner}*{edge})?|"(?:[^"\r\n]|"")+")?"#));
                }
                Some(Kind::Integer) => INTEGER.to_owned(),
                Some(Kind::PointNumber) => format!(r"{INTEGER}(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{{1,2}})?"),
                Some(Kind::Boolean) => "(?i:true|false)".to_owned(),
                Some(Kind::Date) => DATE.to_owned(),
                Some(Kind::Timestamp) => {
                    format!(
                        r"{DATE}[T ][0-2][0-9](?::[0-5][0-9]){{2}}(?:\.[0-9]{{1,9}})?(?:Z|[+-][01][0-9]:[0-5][0-9])?"
                    )
                }
                Some(Kind::CommaNumber | Kind::DayFirst | Kind::MonthFirst | Kind::FarTimestamp) => {
                    return None;
                }
            };
            Some(format!(r#"(?:{value}|"(?:{value})?")?"#))
        };
        let row = kinds.iter().map(cell).collect::<Option<Vec<_>>>()?.join(&mark);
        let mut builder = DFA::builder();
        builder
            .syntax(syntax::Config::new().unicode(false).utf8(false))
            .thompson(thompson::Config::new().utf8(false));
        // Clearing the cache of states would invalidate those that the other lanes are in.
        builder.configure(DFA::config().minimum_cache_clear_count(Some(0)));
        let rows = builder.build(&format!(r"(?:(?:{row})?\r?\n)*(?:{row})?\z")).ok()?;
        let missing = Regex::new(&MISSING.map(regex::escape).join("|")).ok()?;
        let empty_row = [vec![b'\n'], vec![separator; kinds.len() - 1]].concat();
        (separator != b' ' && separator != DOUBLE_COLON).then_some(Self {
            rows,
            missing,
            separator,
            empty_row,
        })
    }

    /// Each step of an automaton waits for the one before, so several stretches of lines go through
    /// it side by side. `None` if it has too many states.
    fn has_only_rows(&self, mut bytes: &[u8]) -> Option<bool> {
        let (automaton, cache) = (&self.rows, &mut self.rows.create_cache());
        let lanes: [&[u8]; LANES] = std::array::from_fn(|lane| {
            let share = bytes.len() / (LANES - lane);
            let len = memchr::memchr(b'\n', &bytes[share..]).map_or(bytes.len(), |end| share + end + 1);
            bytes.split_off(..len).unwrap_or_default()
        });
        let shortest = lanes.iter().map(|lane| lane.len()).min()?;
        let fronts = lanes.map(|lane| &lane[..shortest]);
        let mut states =
            [automaton.start_state(cache, &start::Config::new().anchored(Anchored::Yes)).ok()?; LANES];
        for step in 0..shortest {
            for (state, front) in states.iter_mut().zip(fronts) {
                *state = automaton.next_state(cache, *state, front[step]).ok()?;
            }
        }
        states.into_iter().zip(lanes).try_fold(true, |all, (state, lane)| {
            let state = lane[shortest..]
                .iter()
                .try_fold(state, |state, &byte| automaton.next_state(cache, state, byte));
            Some(all && automaton.next_eoi_state(cache, state.ok()?).ok()?.is_match())
        })
    }

    pub(super) fn matches(&self, bytes: &[u8]) -> bool {
        let is_edge =
            |byte: Option<&u8>| byte.is_none_or(|&byte| byte == self.separator || b"\"\r\n".contains(&byte));
        let is_cell = |start: usize, end: usize| is_edge(bytes[..start].last()) && is_edge(bytes.get(end));
        let starts_line =
            |start: &[u8]| bytes.starts_with(&start[1..]) || memmem::find(bytes, start).is_some();
        // This also turns down a row whose last field alone has a value, which is harmless.
        let has_empty_row = self.empty_row.len() > 1 && starts_line(&self.empty_row);
        str::from_utf8(bytes).is_ok()
            && self.has_only_rows(bytes) == Some(true)
            && !(has_empty_row || starts_line(b"\n#"))
            && !self.missing.find_iter(bytes).any(|word| is_cell(word.start(), word.end()))
    }
}
