//! The text of one input: a query, or a table or file with optional column names.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use crate::spec::Complaint;

/// The words that start a query. `FROM` would not take them for table names either.
const QUERY_WORDS: [&str; 4] = ["select", "with", "values", "from"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct InputText {
    /// The query, or the name of the table or file.
    pub source: String,
    pub is_query: bool,
    /// A name for each column, with `None` for `_`.
    pub names: Option<Vec<Option<String>>>,
}

impl InputText {
    /// Parses an input. With `normalize`, column names without quotes are lower-cased, as SQL's are.
    pub(super) fn parse(text: &str, normalize: bool) -> Result<Self, Complaint> {
        let text = text.trim();
        let is_query = starts_a_query(text);
        let (source, names) = match list_start(text).filter(|_| !is_query) {
            Some(open) => {
                let names = column_names(&text[open + 1..text.len() - 1], normalize);
                (text[..open].trim_end(), Some(names?))
            }
            None => (text, None),
        };
        if source.is_empty() {
            return Err("no table is named; write 'R', 'R(x, y)' or 'SELECT ...'".into());
        }
        Ok(Self { source: source.to_owned(), is_query, names })
    }
}

fn starts_a_query(mut text: &str) -> bool {
    loop {
        text = text.trim_start_matches(|c: char| c == '(' || c.is_whitespace());
        let comment = [("--", "\n"), ("/*", "*/")]
            .into_iter()
            .find_map(|(open, close)| text.strip_prefix(open)?.split_once(close).map(|(_, rest)| rest));
        match comment {
            Some(rest) => text = rest,
            None => break,
        }
    }
    let ends_word = |c: char| c.is_whitespace() || "(*\"'".contains(c);
    let word = text.split_once(ends_word).map_or("", |(word, _)| word);
    QUERY_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
}

/// Finds the opening parenthesis of a list that ends `text`.
fn list_start(text: &str) -> Option<usize> {
    let mut quoted = false;
    text.strip_suffix(')')?.rfind(|c| {
        quoted ^= c == '"';
        c == '(' && !quoted
    })
}

fn column_names(list: &str, normalize: bool) -> Result<Vec<Option<String>>, Complaint> {
    let complaint = || {
        format!(
            "({list}) is not a list of column names; write names such as R(x, _, \"Y\"), \
             or a query such as 'SELECT * FROM range(10)'"
        )
    };
    let mut tokens = Tokenizer::new(&GenericDialect, list).tokenize().map_err(|_| complaint())?;
    tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
    let name = |tokens: &[Token]| match tokens {
        [Token::Word(word)] if word.quote_style.is_some() => Ok(Some(word.value.clone())),
        [Token::Word(word)] if word.value == "_" => Ok(None),
        [Token::Word(word)] if normalize => Ok(Some(word.value.to_ascii_lowercase())),
        [Token::Word(word)] => Ok(Some(word.value.clone())),
        _ => Err(complaint()),
    };
    tokens.split(|token| *token == Token::Comma).map(name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_queries_from_names() {
        for query in ["select*from t", " (SELECT 1)", "-- a\n/* b */ VALUES(1)", "WITH a AS (FROM t) FROM a"]
        {
            assert!(InputText::parse(query, true).unwrap().is_query, "{query}");
        }
        for name in ["selected", "values.csv", "with-hubs.csv(a)", "\"select\"(a)", "data (1).csv"] {
            assert!(!InputText::parse(name, true).unwrap().is_query, "{name}");
        }
    }

    #[test]
    fn splits_off_the_last_list() {
        let text = InputText::parse("data (1).csv ( A, _ , \"B(\", \"_\", é )", true).unwrap();
        let names = [Some("a"), None, Some("B("), Some("_"), Some("é")];
        assert_eq!(text.source, "data (1).csv");
        assert_eq!(text.names.unwrap(), names.map(|name| name.map(String::from)));
    }
}
