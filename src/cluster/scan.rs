//! A scan of a request, with all that it takes to make the same plan for it in another process.

use std::sync::Arc;

use arrow::temporal_conversions::timestamp_ns_to_datetime;
use datafusion::catalog::Session;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::prelude::{SessionConfig, SessionContext};
use serde::{Deserialize, Serialize};

use super::logical::{OwnCodec, decode_filters, decode_request, encode_filters, encode_request};
use super::wire::{self, Encoded};
use crate::plan::{Pushdown, RequestPlanner};
use crate::spec::Request;
use crate::sql::register;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct ScanMessage {
    request: Encoded,
    awaits_filter: bool,
    filters: Vec<Encoded>,
    columns: Vec<usize>,
    limit: Option<usize>,
    likely_limit: Option<usize>,
    /// The settings that are not DataFusion's defaults, or whose default depends on the machine.
    settings: Vec<(String, String)>,
    /// The value of `now()`, in nanoseconds.
    started: Option<i64>,
}

/// A scan, and the session that plans it.
pub(super) struct RequestScan {
    pub request: Request,
    pub filters: Vec<Expr>,
    pub pushdown: Pushdown,
    pub state: SessionState,
}

impl ScanMessage {
    /// Fails if the request has a table or a node that needs a codec of the user's.
    pub(super) fn new(
        request: &Request,
        filters: &[Expr],
        pushdown: &Pushdown,
        session: &dyn Session,
        codec: &OwnCodec,
    ) -> Result<Self> {
        let defaults = ConfigOptions::new().entries();
        let entries = session.config_options().entries().into_iter().filter(|entry| {
            let is_default = defaults.contains(entry) && !entry.key.ends_with("target_partitions");
            !is_default && (entry.key.starts_with("datafusion.") || entry.key.starts_with("random_join."))
        });
        Ok(Self {
            request: encode_request(request, codec)?,
            awaits_filter: request.awaits_filter,
            filters: encode_filters(filters, codec)?,
            columns: pushdown.columns.clone(),
            limit: pushdown.limit,
            likely_limit: pushdown.likely_limit,
            settings: entries.filter_map(|entry| Some((entry.key, entry.value?))).collect(),
            started: session
                .execution_props()
                .query_execution_start_time
                .and_then(|time| time.timestamp_nanos_opt()),
        })
    }

    /// The scan, in a session that has the functions and the runtime of `context`. `nested` plans the requests in its inputs.
    pub(super) fn open(&self, context: &TaskContext, nested: Arc<dyn RequestPlanner>) -> Result<RequestScan> {
        let (state, codec) = (self.session(context)?, &OwnCodec(nested));
        let context = &state.task_ctx();
        let request =
            decode_request(&self.request, context, codec)?.ok_or_else(|| wire::damaged("no request"))?;
        let Self { limit, likely_limit, awaits_filter, .. } = *self;
        Ok(RequestScan {
            filters: decode_filters(&self.filters, context, codec)?,
            pushdown: Pushdown {
                columns: self.columns.clone(),
                offset: request.slice.offset,
                limit,
                likely_limit,
                cause: None,
            },
            request: Request { awaits_filter, ..request },
            state,
        })
    }

    fn session(&self, context: &TaskContext) -> Result<SessionState> {
        let mut builder = SessionStateBuilder::new()
            .with_config(SessionConfig::new())
            .with_runtime_env(context.runtime_env())
            .with_default_features();
        builder
            .scalar_functions()
            .get_or_insert_default()
            .extend(context.scalar_functions().values().cloned());
        builder
            .aggregate_functions()
            .get_or_insert_default()
            .extend(context.aggregate_functions().values().cloned());
        builder
            .window_functions()
            .get_or_insert_default()
            .extend(context.window_functions().values().cloned());
        let session = SessionContext::new_with_state(builder.build());
        register(&session)?;
        let mut state = session.state();
        for (key, value) in &self.settings {
            state.config_mut().options_mut().set(key, value)?;
        }
        // Functions such as `now` take the time zone when a state is built.
        let mut state = SessionStateBuilder::new_from_existing(state).build();
        state.mark_start_execution();
        if let Some(started) = self.started.and_then(timestamp_ns_to_datetime) {
            state.execution_props_mut().query_execution_start_time = Some(started.and_utc());
        }
        Ok(state)
    }
}
