//! Finds an input's table or plans its query, as `FROM` would in the calling statement.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::catalog::information_schema::{INFORMATION_SCHEMA, InformationSchemaProvider};
use datafusion::catalog::{SchemaProvider, Session, TableFunctionArgs};
use datafusion::common::{DFSchema, TableReference, internal_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner, TypePlanner};
use datafusion::logical_expr::var_provider::{VarType, is_system_variables};
use datafusion::logical_expr::{
    AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, LogicalPlanBuilder, ScalarUDF, TableSource, WindowUDF,
};
use datafusion::optimizer::Analyzer;
use datafusion::prelude::SQLOptions;
use datafusion::sql::parser::{DFParser, DFParserBuilder, Statement};
use datafusion::sql::planner::{ParserOptions, PlannerContext, SqlToRel};
use datafusion::sql::resolve::resolve_table_references;
use datafusion::sql::sqlparser::ast::Statement as SqlStatement;
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::{FutureExt, future};

use super::scope::Scope;
use super::wait::wait_for;
use crate::guards::{LogicalGuards, guarded};
use crate::plan::keep_view_types;
use crate::sql::files::with_first_row;
use crate::sql::function::Function;
use crate::sql::input::InputText;
use crate::sql::letter_case::respell_in;
use crate::sql::parameters::{mark_parameters, with_parameters};
use crate::sql::spellings::with_our_spelling;
use crate::sql::statement::plan_statement;
use crate::support::logical::{any_expr, coerced, fold, has_placeholder, reads_enclosing_recursion};

const READ_ONLY: &str = "an input must be a table, a file or one read-only query, such as 'SELECT ...'";

pub(in crate::sql) struct Catalog<'a> {
    session: &'a dyn Session,
    scope: &'a Scope,
}

impl<'a> Catalog<'a> {
    pub(in crate::sql) fn new(session: &'a dyn Session, scope: &'a Scope) -> Self {
        Self { session, scope }
    }

    pub(in crate::sql) fn config(&self) -> &ConfigOptions {
        self.session.config_options()
    }

    pub(in crate::sql) fn normalizes(&self) -> bool {
        self.session.config_options().sql_parser.enable_ident_normalization
    }

    /// Plans an input, with the column types that it will have when it runs.
    pub(in crate::sql) fn plan(&self, text: &InputText) -> Result<LogicalPlan> {
        let plan = if text.is_query {
            self.query(text).map_err(|error| with_our_spelling(error, &text.source))
        } else {
            self.named(text)
        }?;
        // DataFusion would not see the reference inside the call, and would not recurse.
        if reads_enclosing_recursion(&plan) {
            return plan_err!(
                "a recursive CTE cannot be an input within its own definition; join it to the call instead"
            );
        }
        if any_expr(&plan, has_placeholder) {
            return plan_err!(
                "an input cannot have a parameter such as $1; move that condition to the WHERE on the call"
            );
        }
        let plan = if text.names.is_some() { with_first_row(plan)? } else { plan };
        if matches!(plan, LogicalPlan::TableScan(_)) {
            return Ok(plan);
        }
        let mut options = self.session.config_options().clone();
        keep_view_types(&mut options);
        let mut analyzer = Analyzer::new();
        analyzer.rules.push(Arc::new(LogicalGuards(|_, _| true)));
        analyzer.execute_and_check(plan, &options, |_, _| {})
    }

    /// Plans a list of expressions over `schema`, and coerces their types.
    pub(in crate::sql) fn expressions(&self, text: &str, schema: &DFSchema) -> Result<Vec<Expr>> {
        let options = self.session.config_options();
        let values = with_parser(text, options, |DFParser { parser, .. }| {
            let values = parser.parse_comma_separated(Parser::parse_expr)?;
            parser.expect_token(&Token::EOF)?;
            Ok(values)
        })?;
        let provider = Provider { catalog: self, tables: HashMap::new() };
        let planner = SqlToRel::new_with_options(&provider, (&options.sql_parser).into());
        let plan = |mut value| {
            respell_in(&mut value, schema);
            mark_parameters(&mut value, self.session)?;
            guarded(coerced(planner.sql_to_expr(value, schema, &mut PlannerContext::new())?, schema)?, schema)
        };
        values.into_iter().map(plan).collect()
    }

    fn named(&self, text: &InputText) -> Result<LogicalPlan> {
        let options = self.session.config_options();
        let mut failure = None;
        for reference in references(text, options)? {
            if let Some(plan) = self.scope.tables.get(&reference.to_string()) {
                return Ok(plan.clone());
            }
            match self.look_up(&reference) {
                Ok(Some(table)) => return LogicalPlanBuilder::scan(reference, table, None)?.build(),
                Ok(None) => {}
                Err(error) => failure = Some(error),
            }
        }
        if text.source.contains(char::is_whitespace) && parse(&text.source, options).is_ok() {
            return plan_err!("{READ_ONLY}");
        }
        Err(failure.unwrap_or_else(|| {
            plan_datafusion_err!(
                "'{}' is not a table, view, CTE or readable file; check the spelling, \
                 and write a name with capitals as '\"Name\"'",
                text.source
            )
        }))
    }

    fn query(&self, text: &InputText) -> Result<LogicalPlan> {
        let options = self.session.config_options();
        let (mut ctes, mut tables) = (PlannerContext::new(), HashMap::new());
        for reference in references(text, options)? {
            if !self.scope.tables.contains_key(&reference.to_string())
                && let Some(table) = self.look_up(&reference)?
            {
                tables.insert(reference, table);
            }
        }
        let parse =
            || with_parameters(Statement::Statement(parse_query(&text.source, options)?), self.session);
        // The query's own CTEs may reuse a name, which DataFusion refuses between two CTEs.
        let (_, inner_ctes) = resolve_table_references(&parse()?, self.normalizes())?;
        for (name, plan) in &self.scope.tables {
            if inner_ctes.iter().all(|cte| cte.to_string() != *name) {
                ctes.insert_cte(name, plan.clone());
            } else {
                let view = ViewTable::new(plan.clone(), None);
                tables.insert(TableReference::bare(name.as_str()), provider_as_source(Arc::new(view)));
            }
        }
        let provider = Provider { catalog: self, tables };
        let with_spans = ParserOptions::from(&options.sql_parser).with_collect_spans(true);
        let planner = SqlToRel::new_with_options(&provider, with_spans);
        let plan = |statement| {
            let Statement::Statement(query) = statement else {
                return future::ready(plan_err!("{READ_ONLY}"));
            };
            future::ready(planner.sql_statement_to_plan_with_context(*query, &mut ctes.clone()))
        };
        let plan = plan_statement(parse, plan, options).now_or_never();
        let plan = plan.ok_or_else(|| internal_datafusion_err!("planning a query had to wait"))??;
        let read_only = SQLOptions::new().with_allow_ddl(false).with_allow_dml(false);
        let verified = read_only.with_allow_statements(false).verify_plan(&plan);
        verified.map(|()| plan).map_err(|_| plan_datafusion_err!("{READ_ONLY}"))
    }

    fn look_up(&self, reference: &TableReference) -> Result<Option<Arc<dyn TableSource>>> {
        let (catalogs, config) = (self.session.catalog_list(), &self.session.config_options().catalog);
        let name = reference.clone().resolve(&config.default_catalog, &config.default_schema);
        let schema = if config.information_schema && *name.schema == *INFORMATION_SCHEMA {
            Some(Arc::new(InformationSchemaProvider::new(catalogs)) as Arc<dyn SchemaProvider>)
        } else {
            catalogs.catalog(&name.catalog).and_then(|catalog| catalog.schema(&name.schema))
        };
        let Some(schema) = schema else {
            return Ok(None);
        };
        Ok(wait_for(|| schema.table(&name.table))?.map(provider_as_source))
    }
}

/// Returns the tables that a query reads, or those that a name may stand for, the likelier first.
pub(in crate::sql) fn references(text: &InputText, options: &ConfigOptions) -> Result<Vec<TableReference>> {
    let normalize = options.sql_parser.enable_ident_normalization;
    let source = text.source.as_str();
    if text.is_query {
        let query = Statement::Statement(parse_query(source, options)?);
        return Ok(resolve_table_references(&query, normalize)?.0);
    }
    if let Some(path) = source.strip_prefix('\'').and_then(|rest| rest.strip_suffix('\'')) {
        return Ok(vec![TableReference::bare(path.replace("''", "'"))]);
    }
    let mut references = vec![TableReference::parse_str_normalized(source, !normalize)];
    // `edges.csv` reads as the table `csv` in the schema `edges`.
    if references[0].schema().is_some() {
        references.push(TableReference::bare(source));
    }
    Ok(references)
}

fn parse(text: &str, options: &ConfigOptions) -> Result<Vec<Statement>> {
    with_parser(text, options, |parser| Ok(parser.parse_statements()?.into()))
}

fn with_parser<T>(
    text: &str,
    options: &ConfigOptions,
    parse: impl FnOnce(&mut DFParser<'_>) -> Result<T>,
) -> Result<T> {
    let name = &options.sql_parser.dialect;
    let dialect = dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("unknown SQL dialect {name}"))?;
    let parser = DFParserBuilder::new(text).with_dialect(dialect.as_ref());
    parse(&mut parser.with_recursion_limit(options.sql_parser.recursion_limit.get()).build()?)
}

pub(in crate::sql) fn parse_query(text: &str, options: &ConfigOptions) -> Result<Box<SqlStatement>> {
    match <[Statement; 1]>::try_from(parse(text, options)?) {
        Ok([Statement::Statement(query)]) if matches!(*query, SqlStatement::Query(_)) => Ok(query),
        _ => plan_err!("{READ_ONLY}"),
    }
}

/// The tables and functions that the SQL planner may use in a query argument. DataFusion's own provider is
/// private, and cannot be told of the calling statement's CTEs.
struct Provider<'a> {
    catalog: &'a Catalog<'a>,
    tables: HashMap<TableReference, Arc<dyn TableSource>>,
}

impl Provider<'_> {
    fn session(&self) -> &dyn Session {
        self.catalog.session
    }

    fn state(&self) -> Option<&SessionState> {
        self.session().as_any().downcast_ref()
    }
}

impl ContextProvider for Provider<'_> {
    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        let table = self.tables.get(&name).cloned();
        table.ok_or_else(|| plan_datafusion_err!("table '{name}' not found"))
    }

    fn get_table_function_source(&self, name: &str, args: Vec<Expr>) -> Result<Arc<dyn TableSource>> {
        let Some(function) = self.state().and_then(|state| state.table_functions().get(name)) else {
            return plan_err!("table function '{name}' not found");
        };
        let folded = args.into_iter().map(|argument| fold(argument, self.options()));
        let mut arguments = folded.collect::<Result<Vec<_>>>()?;
        if Function::named(name).is_some() {
            let depth = self.catalog.scope.depth + 1;
            arguments.push(Scope { depth, ..self.catalog.scope.clone() }.into_argument());
        }
        let arguments = TableFunctionArgs::new(&arguments, self.session());
        function.create_table_provider_with_args(arguments).map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> Result<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state().map_or(&[], SessionState::expr_planners)
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        self.state().map_or(&[], SessionState::relation_planners)
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        self.catalog.scope.type_planner.clone()
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.session().scalar_functions().get(name).cloned()
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.session().higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.session().aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.session().window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, names: &[String]) -> Option<DataType> {
        let kind = if is_system_variables(names) { VarType::System } else { VarType::UserDefined };
        self.session().execution_props().get_var_provider(kind)?.get_type(names)
    }

    fn options(&self) -> &ConfigOptions {
        self.session().config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.session().scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.session().higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.session().aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.session().window_functions().keys().cloned().collect()
    }
}
