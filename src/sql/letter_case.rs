//! Lets a name without quotes find a column that differs from it only in letter case, if there is just one.
//!
//! DataFusion reads such a name in lower case, and a file's header keeps its capitals. Only a name that DataFusion has
//! failed to find is changed, so a query that it can plan keeps its meaning.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::{Column, DFSchema, SchemaError, Span, TableReference, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, ObjectNamePart, Select,
    SelectItem, TableFactor, TableWithJoins, VisitorMut, WildcardAdditionalOptions, visit_expressions_mut,
};

use crate::support::syntax::{all_columns, each_own_expr, each_select, quoted, visit};

/// A name that was not found, and the column that it must mean.
pub(super) struct Respelling {
    missing: Column,
    /// Where the name stands in the text. If that is unknown, the name is changed everywhere.
    span: Option<Span>,
    spelling: String,
}

fn is_alike(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

fn spellings_of<'a>(missing: &Column, columns: &'a [Column]) -> BTreeSet<&'a String> {
    let is_of_its_table = |column: &&Column| match (&missing.relation, &column.relation) {
        (Some(wanted), Some(table)) => wanted.resolved_eq(table),
        (wanted, _) => wanted.is_none(),
    };
    let names = columns.iter().filter(is_of_its_table).map(|column| &column.name);
    names.filter(|name| is_alike(name, &missing.name)).collect()
}

/// The one other way in which `columns` spell the name of the `missing` one.
fn only_spelling(missing: &Column, columns: &[Column]) -> Option<String> {
    let mut spellings = spellings_of(missing, columns);
    spellings.pop_first().filter(|only| spellings.is_empty() && **only != missing.name).cloned()
}

impl Respelling {
    /// Returns the respellings that may mend the `error` which `plan` gave for `statement`.
    pub(super) async fn for_error<F: Future<Output = Result<LogicalPlan>>>(
        error: &DataFusionError,
        statement: &mut Statement,
        plan: &impl Fn(Statement) -> F,
    ) -> Vec<Self> {
        let (mut respellings, mut in_any_table) = (Vec::new(), None);
        for error in error.iter().collect::<Vec<_>>() {
            let DataFusionError::SchemaError(cause, _) = error.find_root() else {
                continue;
            };
            let SchemaError::FieldNotFound { field: missing, valid_fields } = &**cause else {
                continue;
            };
            let mut spelling = only_spelling(missing, valid_fields);
            // An error does not list the columns of an outer query, nor always those that were not selected.
            if spellings_of(missing, valid_fields).is_empty() {
                if in_any_table.is_none() {
                    let scopes = scopes_of(statement, plan).await;
                    in_any_table = Some(
                        scopes.into_iter().flat_map(|scope| scope.columns).flatten().collect::<Vec<_>>(),
                    );
                }
                spelling = only_spelling(missing, in_any_table.as_deref().unwrap_or_default());
            }
            let span = missing.spans().first().or(error.diagnostic().and_then(|diagnostic| diagnostic.span));
            respellings.extend(spelling.map(|spelling| Self {
                missing: (**missing).clone(),
                span,
                spelling,
            }));
        }
        respellings
    }

    /// Respells the name in `statement`, and tells whether that changed anything.
    pub(super) fn apply(&self, statement: &mut Statement) -> bool {
        let mut names = Respeller { respelling: self, has_changed: false };
        visit(statement, &mut names);
        names.has_changed
    }
}

/// The columns that a `SELECT` can read, and the names that it uses.
struct SelectScope {
    /// The columns of each table in its `FROM` that can be planned by itself.
    columns: Vec<Vec<Column>>,
    /// The names in the select list and the `WHERE` that have neither a table nor quotes.
    bare_names: Vec<String>,
}

async fn scopes_of<F: Future<Output = Result<LogicalPlan>>>(
    statement: &mut Statement,
    plan: &impl Fn(Statement) -> F,
) -> Vec<SelectScope> {
    let mut selects = Vec::new();
    each_select(statement, |select, _, ctes| {
        let tables = select.from.iter().flat_map(|from| {
            [&from.relation].into_iter().chain(from.joins.iter().map(|join| &join.relation))
        });
        let alone = |table: &TableFactor| vec![TableWithJoins { relation: table.clone(), joins: Vec::new() }];
        let queries: Vec<_> =
            tables.filter_map(|table| ctes.query_of(all_columns(), alone(table)).ok()).collect();
        let mut bare_names = Vec::new();
        let mut note = |value: &mut Expr| {
            if let Expr::Identifier(Ident { value: name, quote_style: None, .. }) = value {
                bare_names.push(name.to_ascii_lowercase());
            }
        };
        each_own_expr(&mut select.projection, &mut note);
        each_own_expr(&mut select.selection, &mut note);
        selects.push((queries, bare_names));
    });
    let mut scopes = Vec::new();
    for (queries, bare_names) in selects {
        let mut columns = Vec::new();
        for query in queries {
            columns.extend(plan(query).await.map(|table| table.schema().columns()));
        }
        scopes.push(SelectScope { columns, bare_names });
    }
    scopes
}

/// Fails if DataFusion has found a name of a respelled `statement` elsewhere, while a table beside it has that in
/// another letter case.
pub(super) async fn refuse_ambiguous_names<F: Future<Output = Result<LogicalPlan>>>(
    mut statement: Statement,
    plan: &impl Fn(Statement) -> F,
) -> Result<()> {
    for SelectScope { columns, bare_names } in scopes_of(&mut statement, plan).await {
        for name in bare_names.into_iter().map(Column::new_unqualified) {
            if let Some(spelling) = columns.iter().find_map(|of_table| only_spelling(&name, of_table)) {
                return plan_err!(
                    "{name} could mean \"{spelling}\" or another table's \"{name}\"; write its table, or its quotes"
                );
            }
        }
    }
    Ok(())
}

/// Respells the names in a `value` over the columns of `schema`.
pub(super) fn respell_in(value: &mut Expr, schema: &DFSchema) {
    let columns = schema.columns();
    let ControlFlow::<Infallible>::Continue(()) = visit_expressions_mut(value, |subexpr| {
        if let Expr::Identifier(name @ Ident { quote_style: None, .. }) = subexpr
            && let Some(spelling) =
                only_spelling(&Column::new_unqualified(name.value.to_ascii_lowercase()), &columns)
        {
            *name = quoted(spelling);
        }
        ControlFlow::Continue(())
    });
}

struct Respeller<'a> {
    respelling: &'a Respelling,
    has_changed: bool,
}

impl Respeller<'_> {
    fn respell(&mut self, name: &mut Ident) {
        let Respelling { missing, span, spelling } = self.respelling;
        let place = Span::try_from_sqlparser_span(name.span);
        let is_there = span.is_none_or(|span| place.is_some_and(|place| place.end == span.end));
        if name.quote_style.is_none() && is_there && is_alike(&name.value, &missing.name) {
            *name = Ident { span: name.span, ..quoted(spelling.clone()) };
            self.has_changed = true;
        }
    }

    fn respell_listed<'a>(&mut self, names: impl IntoIterator<Item = &'a mut ObjectName>) {
        for part in names.into_iter().filter_map(|name| name.0.last_mut()) {
            if let ObjectNamePart::Identifier(name) = part {
                self.respell(name);
            }
        }
    }

    fn respell_keys(&mut self, tables: &mut TableWithJoins) {
        use JoinOperator::{
            Anti, FullOuter, Inner, Join, Left, LeftAnti, LeftOuter, LeftSemi, Right, RightAnti, RightOuter,
            RightSemi, Semi,
        };
        for join in &mut tables.joins {
            if let Join(how) | Inner(how) | Left(how) | LeftOuter(how) | Right(how) | RightOuter(how)
            | FullOuter(how) | Semi(how) | LeftSemi(how) | RightSemi(how) | Anti(how) | LeftAnti(how)
            | RightAnti(how) = &mut join.join_operator
                && let JoinConstraint::Using(keys) = how
            {
                self.respell_listed(keys);
            }
        }
    }

    fn respell_exceptions(&mut self, options: &mut WildcardAdditionalOptions) {
        if let Some(except) = &mut options.opt_except {
            self.respell(&mut except.first_element);
            except.additional_elements.iter_mut().for_each(|name| self.respell(name));
        }
        // DataFusion passes over a name here that is no column, so it never reports one.
        for item in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
            let Respelling { missing, spelling, .. } = self.respelling;
            if item.column_name.quote_style.is_none() && is_alike(&item.column_name.value, &missing.name) {
                item.column_name = quoted(spelling.clone());
            }
        }
        match &mut options.opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => self.respell_listed([name]),
            Some(ExcludeSelectItem::Multiple(names)) => self.respell_listed(names),
            None => {}
        }
    }
}

impl VisitorMut for Respeller<'_> {
    type Break = Infallible;

    fn pre_visit_expr(&mut self, value: &mut Expr) -> ControlFlow<Infallible> {
        let table = self.respelling.missing.relation.as_ref().map(TableReference::table);
        match value {
            Expr::Identifier(name) if table.is_none() => self.respell(name),
            Expr::CompoundIdentifier(names) => {
                if let [.., written_table, name] = &mut names[..]
                    && table.is_some_and(|table| is_alike(table, &written_table.value))
                {
                    self.respell(name);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        select.from.iter_mut().for_each(|tables| self.respell_keys(tables));
        for item in &mut select.projection {
            if let SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) = item {
                self.respell_exceptions(options);
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Infallible> {
        if let TableFactor::NestedJoin { table_with_joins, .. } = table {
            self.respell_keys(table_with_joins);
        }
        ControlFlow::Continue(())
    }
}
