//! Plans the text of a statement, with the changes that must be made to its syntax tree.

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;

use super::letter_case::{Respelling, refuse_ambiguous_names};
use super::parameters::{with_parameters, without_marks};
use super::spellings::{refuse_seeded_calls, with_our_spelling};
use crate::guards::with_merged_keys;
use crate::rewrite::refuse_endless;

/// Plans the one statement in `text`, for the shell and Python.
#[allow(clippy::missing_errors_doc, reason = "internal")]
pub async fn plan_sql(state: &SessionState, text: &str) -> Result<LogicalPlan> {
    let mut state = state.clone();
    state.config_mut().options_mut().sql_parser.collect_spans = true;
    let options = state.config_options();
    let parse = || with_parameters(state.sql_to_statement(text, &options.sql_parser.dialect)?, &state);
    let plan = plan_statement(parse, |statement| state.statement_to_plan(statement), options).await;
    let plan = plan.map_err(|error| with_our_spelling(without_marks(error), text))?;
    // The analyzer never sees that a query is stored as a table.
    refuse_endless(&plan, false).map(|()| plan)
}

/// Plans a statement, and respells the names that are not found until it succeeds or no name is left to try.
///
/// `parse` gives the statement anew for each attempt, since copying a deep tree could overflow the stack. The
/// errors of `plan` should have spans.
pub(super) async fn plan_statement<F: Future<Output = Result<LogicalPlan>>>(
    parse: impl Fn() -> Result<Statement>,
    plan: impl Fn(Statement) -> F,
    options: &ConfigOptions,
) -> Result<LogicalPlan> {
    let normalizer = IdentNormalizer::new(options.sql_parser.enable_ident_normalization);
    let mut respellings: Vec<Respelling> = Vec::new();
    let respelled = |respellings: &[Respelling]| -> Result<Statement> {
        let mut statement = parse()?;
        for respelling in respellings {
            respelling.apply(&mut statement);
        }
        Ok(statement)
    };
    loop {
        let attempt = async {
            let planned = plan(with_merged_keys(respelled(&respellings)?, &normalizer, &plan).await?).await?;
            refuse_seeded_calls(&planned).map(|()| planned)
        };
        let error = match attempt.await {
            Ok(planned) if respellings.is_empty() => return Ok(planned),
            Ok(planned) => {
                return refuse_ambiguous_names(respelled(&respellings)?, &plan).await.map(|()| planned);
            }
            Err(error) => error,
        };
        // Each of these quotes a name that had no quotes, so the attempts come to an end.
        let mut statement = respelled(&respellings)?;
        let mut more = Respelling::for_error(&error, &mut statement, &plan).await;
        more.retain(|respelling| respelling.apply(&mut statement));
        if more.is_empty() {
            return Err(error);
        }
        respellings.append(&mut more);
    }
}
