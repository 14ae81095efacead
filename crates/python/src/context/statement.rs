//! What only a statement's text shows. In Rust a `RelationPlanner` sees it, and Python has no such hook.

use std::cell::RefCell;
use std::ops::ControlFlow;

use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::parser::DFParser;
use datafusion::sql::sqlparser::ast::{
    FunctionArg, Ident, ObjectName, Query, Set, Statement as SqlStatement, TableFactor, Visitor,
};

use super::hidden::visit_statement;

thread_local! {
    /// The CTEs of the statement that this thread is planning.
    static CTES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    /// The error of a call in it, which the host would bury in the debug form of a Python exception.
    static FAILURE: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub(crate) fn is_cte(name: &str) -> bool {
    CTES.with_borrow(|ctes| ctes.iter().any(|cte| cte == name))
}

pub(crate) fn note_failure(error: &DataFusionError) {
    FAILURE.set(Some(error.strip_backtrace()));
}

/// Runs `plan` for a statement with these `ctes`, and also returns the error of a call in it.
pub(crate) fn plan<T>(ctes: Vec<String>, plan: impl FnOnce() -> T) -> (T, Option<String>) {
    let (outer, _) = (CTES.replace(ctes), FAILURE.take());
    let planned = plan();
    CTES.set(outer);
    (planned, FAILURE.take())
}

#[derive(Default)]
struct Checker {
    ctes: Vec<String>,
    has_call: bool,
    has_tablesample: bool,
}

fn is_ours(name: &ObjectName) -> bool {
    name.0.first().and_then(|part| part.as_ident()).is_some_and(|first| {
        ["random_join", "random_join_count"].iter().any(|ours| first.value.eq_ignore_ascii_case(ours))
    })
}

impl Visitor for Checker {
    type Break = &'static str;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Self::Break> {
        for Ident { value, quote_style, .. } in
            query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| &cte.alias.name)
        {
            self.ctes.extend(
                [value.clone()].into_iter().chain(quote_style.is_none().then(|| value.to_lowercase())),
            );
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<Self::Break> {
        self.has_tablesample |= matches!(
            factor,
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. }
        );
        let arguments = match factor {
            TableFactor::Table { name, args: Some(args), .. } if is_ours(name) => Some(&args.args),
            TableFactor::Function { name, args, .. } if is_ours(name) => Some(args),
            _ => None,
        };
        self.has_call |= arguments.is_some();
        if self.has_call && self.has_tablesample {
            return ControlFlow::Break(
                "DataFusion would ignore TABLESAMPLE; write LIMIT or {fraction: 0.01}, or move it into an input",
            );
        }
        if arguments.into_iter().flatten().any(|argument| !matches!(argument, FunctionArg::Unnamed(_))) {
            return ControlFlow::Break(
                "Python cannot pass name => value; write the options last, as in {seed: 42}",
            );
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_statement(&mut self, statement: &SqlStatement) -> ControlFlow<Self::Break> {
        match statement {
            SqlStatement::Set(Set::SingleAssignment { variable, .. }) if is_ours(variable) => {
                ControlFlow::Break(
                    "Python has no random_join.* settings; call random_join with its options last, as in {seed: 42}",
                )
            }
            _ => ControlFlow::Continue(()),
        }
    }
}

/// The names of the statement's CTEs. Text that does not parse is left for the host to complain of.
pub(crate) fn check(text: &str) -> Result<Vec<String>> {
    let mut checker = Checker::default();
    match DFParser::parse_sql(text)
        .unwrap_or_default()
        .iter()
        .try_for_each(|statement| visit_statement(statement, &mut checker))
    {
        ControlFlow::Break(complaint) => plan_err!("random_join: {complaint}"),
        ControlFlow::Continue(()) => Ok(checker.ctes),
    }
}
