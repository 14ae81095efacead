//! An outer join by `USING` or `NATURAL` gives NULL for its key.
//!
//! For `*`, DataFusion takes the key of the table whose name sorts first, and for the bare name that of the first
//! table. A plan no longer tells these from a column that was written with its table, so both are spelled out in the
//! syntax tree.

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr as PlannedExpr, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, JoinConstraint, JoinOperator, OrderBy, Select, SelectItem, TableFactor, TableWithJoins,
    VisitMut, VisitorMut, WildcardAdditionalOptions,
};

use super::using_chains::{MergedKey, merged_keys};
use crate::support::syntax::{all_columns, call, each_own_expr, each_select, quoted, select, visit};

/// A `FROM` clause with an outer join by `USING` or `NATURAL`, and what DataFusion makes of it.
struct UsingClause {
    keys: Vec<MergedKey>,
    /// The keys that a bare name can mean.
    named_keys: Vec<MergedKey>,
    /// The columns of each `*`.
    wildcards: Vec<Vec<PlannedExpr>>,
}

/// Spells out each use of a merged key in `statement`. Its `FROM` clauses are given to `plan` one by one, to
/// learn their columns.
pub(crate) async fn with_merged_keys<F: Future<Output = Result<LogicalPlan>>>(
    mut statement: Statement,
    normalizer: &IdentNormalizer,
    plan: &impl Fn(Statement) -> F,
) -> Result<Statement> {
    let mut finder = UsingFinder { has_found: false };
    visit(&mut statement, &mut finder);
    if !finder.has_found {
        return Ok(statement);
    }
    // For each clause: a query of all its columns, and then one for each `*` with its own options.
    let mut queries = Vec::new();
    each_select(&mut statement, |select, _, scope| {
        if select.from.iter().any(has_outer_join_by_name) {
            let wildcards = select.projection.iter().filter(|item| matches!(item, SelectItem::Wildcard(_)));
            let items = [all_columns()].into_iter().chain(wildcards.cloned());
            queries.push(items.map(|item| scope.query_of(item, select.from.clone())).collect::<Vec<_>>());
        }
    });
    let mut clauses = Vec::new();
    for of_clause in queries {
        let mut plans = Vec::new();
        for query in of_clause {
            plans.push(plan(query?).await);
        }
        // Planning the statement reports any mistake. A clause that reads an outer row cannot be planned alone, and
        // stays as it is.
        clauses.push(
            plans.into_iter().collect::<Result<Vec<_>>>().ok().and_then(|plans| UsingClause::of(&plans)),
        );
    }
    let mut clauses = clauses.into_iter();
    each_select(&mut statement, |select, order, _| {
        if select.from.iter().any(has_outer_join_by_name)
            && let Some(Some(joined)) = clauses.next()
        {
            joined.spell_out(select, order, normalizer);
        }
    });
    Ok(statement)
}

/// Looks for an outer join by `USING` or `NATURAL`, and copies nothing. A join that has an alias becomes a
/// subquery, whose `*` merges its keys.
struct UsingFinder {
    has_found: bool,
}

impl VisitorMut for UsingFinder {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        self.has_found |= select.from.iter().any(has_outer_join_by_name);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Infallible> {
        if let TableFactor::NestedJoin { table_with_joins, alias: Some(alias) } = table
            && has_outer_join_by_name(table_with_joins)
            && alias.columns.is_empty()
            && let Ok(query) = select(all_columns(), vec![(**table_with_joins).clone()])
        {
            *table = TableFactor::Derived {
                lateral: false,
                subquery: query.into(),
                alias: Some(alias.clone()),
                sample: None,
            };
        }
        ControlFlow::Continue(())
    }
}

fn has_outer_join_by_name(tables: &TableWithJoins) -> bool {
    use JoinOperator::{FullOuter, Left, LeftOuter, Right, RightOuter};
    let is_nested = |factor: &TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => has_outer_join_by_name(table_with_joins),
        _ => false,
    };
    is_nested(&tables.relation)
        || tables.joins.iter().any(|join| match &join.join_operator {
            Left(how) | LeftOuter(how) | Right(how) | RightOuter(how) | FullOuter(how)
                if matches!(how, JoinConstraint::Using(_) | JoinConstraint::Natural) =>
            {
                true
            }
            _ => is_nested(&join.relation),
        })
}

/// Whether only the members of `key` have its name. Otherwise the bare name is ambiguous, as DataFusion will
/// say.
fn has_no_namesake(key: &MergedKey, schema: &DFSchema) -> bool {
    schema
        .columns_with_unqualified_name(&key.sources[0].name)
        .iter()
        .all(|column| key.members.contains(column))
}

fn written(column: &Column) -> Expr {
    let table = column.relation.iter().flat_map(TableReference::to_vec);
    match table.chain([column.name.clone()]).map(quoted).collect::<Vec<_>>() {
        mut names if names.len() == 1 => Expr::Identifier(names.remove(0)),
        names => Expr::CompoundIdentifier(names),
    }
}

fn value_of(key: &MergedKey) -> Expr {
    match &key.sources[..] {
        [only] => written(only),
        sources => call("coalesce", sources.iter().map(written)),
    }
}

/// Returns the select item for `key`. A plain column keeps its table's name, so that `ORDER BY` may still use
/// that.
fn item_of(key: &MergedKey) -> SelectItem {
    match &key.sources[..] {
        [only] => SelectItem::UnnamedExpr(written(only)),
        sources => SelectItem::ExprWithAlias { expr: value_of(key), alias: quoted(sources[0].name.clone()) },
    }
}

impl UsingClause {
    /// Reads a clause from its `plans`: one of all its columns, and then one for each `*`.
    fn of(plans: &[LogicalPlan]) -> Option<Self> {
        let (all, wildcards) = plans.split_first()?;
        let from = *all.inputs().first()?;
        let keys = merged_keys(from);
        let named_keys = keys.iter().filter(|key| has_no_namesake(key, from.schema())).cloned().collect();
        Some(Self { keys, named_keys, wildcards: wildcards.iter().map(LogicalPlan::expressions).collect() })
    }

    fn spell_out(self, select: &mut Select, order: Option<&mut OrderBy>, normalizer: &IdentNormalizer) {
        let mut names = KeyReplacer { keys: self.named_keys.clone(), normalizer };
        let mut wildcards = self.wildcards.iter();
        let mut aliases = Vec::new();
        for mut item in std::mem::take(&mut select.projection) {
            match &item {
                SelectItem::Wildcard(options) => {
                    let columns = wildcards.next().map_or(&[][..], Vec::as_slice);
                    select.projection.extend(self.expanded(columns, options, normalizer));
                    continue;
                }
                SelectItem::UnnamedExpr(value) => item = names.key_in(value).map_or(item.clone(), item_of),
                SelectItem::ExprWithAlias { alias, .. } => aliases.push(normalizer.normalize(alias.clone())),
                _ => {}
            }
            select.projection.push(item);
        }
        names.replace_in(&mut select.projection);
        names.replace_in(&mut select.from);
        names.replace_in(&mut select.selection);
        names.replace_in(&mut select.group_by);
        names.replace_in(&mut select.named_window);
        // In the clauses that follow, the name of a selected column comes first.
        names.keys.retain(|key| !aliases.contains(&key.sources[0].name));
        names.replace_in(&mut select.distinct);
        names.replace_in(&mut select.having);
        names.replace_in(&mut select.qualify);
        names.keys.retain(|key| !select.projection.iter().any(|item| is_named(item, key, normalizer)));
        if let Some(order) = order {
            names.replace_in(order);
        }
    }

    /// The items for the `columns` of a `*`. A merged key stands once, in the first place that DataFusion gave one of
    /// its members.
    fn expanded(
        &self,
        columns: &[PlannedExpr],
        options: &WildcardAdditionalOptions,
        normalizer: &IdentNormalizer,
    ) -> Vec<SelectItem> {
        let replacements = || options.opt_replace.iter().flat_map(|replace| &replace.items);
        let mut items = Vec::new();
        for column in columns {
            let item = if let PlannedExpr::Column(column) = column {
                let key = self.keys.iter().find(|key| key.members.contains(column));
                Some(key.map_or_else(|| SelectItem::UnnamedExpr(written(column)), item_of))
            } else {
                let name = column.qualified_name().1;
                replacements()
                    .find(|item| {
                        item.column_name.value == name
                            || normalizer.normalize(item.column_name.clone()) == name
                    })
                    .map(|item| SelectItem::ExprWithAlias { expr: item.expr.clone(), alias: quoted(name) })
            };
            if let Some(item) = item.filter(|item| !items.contains(item)) {
                items.push(item);
            }
        }
        items
    }
}

/// Whether `item` has the name of `key`.
fn is_named(item: &SelectItem, key: &MergedKey, normalizer: &IdentNormalizer) -> bool {
    let name: Option<&Ident> = match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(alias),
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(names)) => names.last(),
        _ => None,
    };
    name.is_some_and(|name| normalizer.normalize(name.clone()) == key.sources[0].name)
}

/// Replaces the bare names of merged keys, outside any subquery.
struct KeyReplacer<'a> {
    keys: Vec<MergedKey>,
    normalizer: &'a IdentNormalizer,
}

impl KeyReplacer<'_> {
    fn key_in(&self, value: &Expr) -> Option<&MergedKey> {
        let Expr::Identifier(name) = value else {
            return None;
        };
        let name = self.normalizer.normalize(name.clone());
        self.keys.iter().find(|key| key.sources[0].name == name)
    }

    fn replace_in(&self, clause: &mut impl VisitMut) {
        each_own_expr(clause, |value| {
            if let Some(key) = self.key_in(value) {
                *value = value_of(key);
            }
        });
    }
}
