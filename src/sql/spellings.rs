//! Answers the ways in which other engines ask for a sample with ours.

use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use crate::support::logical::{any_node, any_own_expr, any_subexpr, is_random};

const SEEDED_CALL: &str = "a seed as an argument of random";
const SEED: &str = "write SET random_join.seed = 42, and then random() with no argument";
const SAMPLE: &str =
    "write TABLESAMPLE (10 ROWS) or TABLESAMPLE (10 PERCENT) after a table, or ORDER BY random() LIMIT 10";

/// What to write instead, if the statement `text` failed with `error` and has such a spelling. Otherwise that error.
#[must_use]
pub fn with_our_spelling(error: DataFusionError, text: &str) -> DataFusionError {
    let tokens = Tokenizer::new(&GenericDialect, text).tokenize().unwrap_or_default();
    let tokens = tokens.iter().filter(|token| !matches!(token, Token::Whitespace(_)));
    let words: Vec<String> = tokens.map(|token| token.to_string().to_lowercase()).collect();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let foreign = |start: usize| match words[start..] {
        ["setseed", "(", ..] => Some(("setseed", SEED)),
        ["rand" | "random", "(", argument, ..] if argument != ")" => Some((SEEDED_CALL, SEED)),
        ["using", "sample", ..] => Some(("USING SAMPLE", SAMPLE)),
        ["tablesample", "reservoir", ..] => Some(("TABLESAMPLE RESERVOIR", SAMPLE)),
        _ => None,
    };
    match (0..words.len()).find_map(foreign) {
        Some((spelling, advice)) => plan_datafusion_err!("{spelling} is not supported; {advice}"),
        None => error,
    }
}

/// Refuses `rand(42)`, which DataFusion plans and then finds wrong.
pub(super) fn refuse_seeded_calls(plan: &LogicalPlan) -> Result<()> {
    let has_argument = |value: &Expr| {
        is_random(value) && matches!(value, Expr::ScalarFunction(call) if !call.args.is_empty())
    };
    if any_node(plan, &|node| any_own_expr(node, |expr| any_subexpr(expr, has_argument))) {
        return plan_err!("{SEEDED_CALL} is not supported; {SEED}");
    }
    Ok(())
}
