//! Runs statements. datafusion-cli prints their results, but it would plan their text without the changes that the
//! syntax tree needs.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{exec_datafusion_err, plan_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::ObjectStore;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::{CopyToStatement, DFParser, DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{Statement as SqlStatement, Value};
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Tokenizer};
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::print_options::PrintOptions;
use random_join_host::{plan_sql, with_our_spelling};
use url::Url;

fn dialect_of(session: &SessionContext) -> Result<Box<dyn Dialect>> {
    let name = session.state_ref().read().config_options().sql_parser.dialect;
    dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("there is no SQL dialect {name}"))
}

/// The text of each statement in `sql`.
pub(crate) fn split<'a>(session: &SessionContext, sql: &'a str) -> Result<Vec<&'a str>> {
    let line_starts: Vec<usize> =
        [0].into_iter().chain(sql.match_indices('\n').map(|(end, _)| end + 1)).collect();
    let offset_of = |Location { line, column }| {
        let start = line_starts[line as usize - 1];
        sql[start..].char_indices().nth(column as usize - 1).map_or(sql.len(), |(offset, _)| start + offset)
    };
    let dialect = dialect_of(session)?;
    // The parser says what is wrong with such a text.
    let Ok(tokens) = Tokenizer::new(&*dialect, sql).tokenize_with_location() else {
        return Ok(vec![sql]);
    };
    let (mut statements, mut start) = (Vec::new(), None);
    for token in tokens {
        match token.token {
            Token::Whitespace(_) => {}
            Token::SemiColon => {
                statements.extend(start.take().map(|start| &sql[start..=offset_of(token.span.start)]));
            }
            _ => _ = start.get_or_insert_with(|| offset_of(token.span.start)),
        }
    }
    statements.extend(start.map(|start| &sql[start..]));
    Ok(statements)
}

/// Runs the statements in `sql` up to the first that fails, and none if one has a mistake of syntax.
pub(crate) async fn run(session: &SessionContext, sql: &str, print: &PrintOptions) -> Result<()> {
    let parsed = parser(&*dialect_of(session)?, sql, session)?.parse_statements();
    let stand_ins: Vec<_> =
        parsed.map_err(|error| with_our_spelling(error, sql))?.iter().map(stand_in).collect();
    for (text, stand_in) in split(session, sql)?.into_iter().zip(stand_ins) {
        match stand_in {
            Some(stand_in) => exec_from_commands(&InPlaceOf { session, text }, vec![stand_in], print).await?,
            None => exec_from_commands(session, vec![text.to_owned()], print).await?,
        }
    }
    Ok(())
}

/// Prepares for the one statement in `sql` as [`run`] would, and then runs `other`.
pub(crate) async fn run_in_place_of(
    session: &SessionContext,
    sql: &str,
    other: &str,
    print: &PrintOptions,
) -> Result<()> {
    let statement = parser(&*dialect_of(session)?, sql, session)?.parse_statement()?;
    exec_from_commands(&InPlaceOf { session, text: other }, Vec::from_iter(stand_in(&statement)), print).await
}

fn parser<'a>(dialect: &'a dyn Dialect, sql: &'a str, session: &SessionContext) -> Result<DFParser<'a>> {
    let depth = session.state_ref().read().config_options().sql_parser.recursion_limit.get();
    DFParserBuilder::new(sql).with_dialect(dialect).with_recursion_limit(depth).build()
}

/// Runs a script, in which a statement ends with a line that ends with a semicolon. It goes on after one that fails.
pub(crate) async fn run_file(session: &SessionContext, path: &str, print: &PrintOptions) -> Result<()> {
    let unreadable = |error| exec_datafusion_err!("cannot read {path}: {error}");
    let mut pending = String::new();
    for line in BufReader::new(File::open(path).map_err(unreadable)?).lines() {
        let line = line.map_err(unreadable)?;
        if line.starts_with("#!") || line.starts_with("--") {
            continue;
        }
        pending += line.trim_start_matches('\u{feff}').trim_end();
        if !pending.ends_with(';') {
            pending.push('\n');
        } else if let Err(error) = run(session, &std::mem::take(&mut pending), print).await {
            eprintln!("{error}");
        }
    }
    run(session, &pending, print).await
}

/// A statement that datafusion-cli prepares for and prints as it would `statement`, and that it can always plan. `None` if
/// `statement` has no query in it.
fn stand_in(statement: &Statement) -> Option<String> {
    let text = |value: &str| Value::SingleQuotedString(value.to_owned());
    match statement {
        Statement::Statement(statement) => match **statement {
            SqlStatement::ShowVariable { .. } | SqlStatement::ExplainTable { .. } => None,
            SqlStatement::Explain { .. } => Some("EXPLAIN SELECT 1".into()),
            _ => Some("SELECT 1".into()),
        },
        Statement::Explain(_) => Some("EXPLAIN SELECT 1".into()),
        // It registers the store that is written to.
        Statement::CopyTo(CopyToStatement { target, stored_as, options, .. }) => {
            let format = stored_as.as_ref().map_or_else(String::new, |format| format!(" STORED AS {format}"));
            let options: Vec<_> =
                options.iter().map(|(key, value)| format!("{} {value}", text(key))).collect();
            let options =
                if options.is_empty() { String::new() } else { format!(" OPTIONS ({})", options.join(", ")) };
            Some(format!("COPY (SELECT 1) TO {}{format}{options}", text(target)))
        }
        Statement::CreateExternalTable(_) | Statement::Reset(_) => None,
    }
}

/// A session that runs the statement with this `text` in place of the one that it is given.
struct InPlaceOf<'a> {
    session: &'a SessionContext,
    text: &'a str,
}

#[async_trait]
impl CliSessionContext for InPlaceOf<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.session.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        self.session.state()
    }

    fn register_object_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.session.register_object_store(url, store)
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.session.register_table_options_extension_from_scheme(scheme);
    }

    async fn execute_logical_plan(&self, _: LogicalPlan) -> Result<DataFrame> {
        self.session.execute_logical_plan(plan_sql(&self.session.state(), self.text).await?).await
    }
}
