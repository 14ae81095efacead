//! The session's settings, which fill in the options that a request leaves out.

use std::any::Any;

use datafusion::common::config_datafusion_err;
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use super::options::{Complaint, OPTIONS, Options};

/// The `random_join.*` settings.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub options: Options,
    pub rewrite: bool,
    /// In bytes.
    pub cache_size: usize,
    /// The most rows of a part of a sample that is computed in full.
    pub max_computed_rows: Option<u64>,
    /// Whether alternative plans are made before they are needed. It is for Python's `register`, whose tables can be scanned
    /// only while planning lasts, and is not listed.
    pub plans_ahead: bool,
    /// Whether DataFusion's faults are guarded against in every query, and not only in samples. No `SET` reaches it.
    pub guards_every_query: bool,
    /// What the outermost call passes on to its inputs in place of its own seed. It is for the epochs of Python's loader,
    /// and is not listed.
    pub seed_for_inputs: Option<i64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            options: Options::default(),
            rewrite: false,
            cache_size: 512 << 20,
            max_computed_rows: None,
            plans_ahead: false,

            guards_every_query: false,
            seed_for_inputs: None,
        }
    }
}

impl Settings {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    fn change(&mut self, name: &str, text: &str) -> Result<(), Complaint> {
        match (name, text) {
            ("seed", "") => self.options.seed = None,
            ("method", "") => self.options.method = None,
            ("shards", "") => self.options.shards = None,
            ("error", "") => self.options.error = None,
            ("order_version", "") => self.options.order_version = None,
            ("rewrite", "") => self.rewrite = Self::default().rewrite,
            ("cache_size", "") => self.cache_size = Self::default().cache_size,
            ("#seed_for_inputs", _) => self.seed_for_inputs = text.parse().ok(),
            ("#plans_ahead", _) => self.plans_ahead = text == "true",
            ("max_computed_rows", "") => self.max_computed_rows = None,
            ("max_computed_rows", _) => {
                let rows =
                    text.parse().map_err(|_| format!("expected a whole number of rows, not '{text}'"))?;
                self.max_computed_rows = Some(rows);
            }
            ("rewrite", _) => {
                self.rewrite = text
                    .to_lowercase()
                    .parse()
                    .map_err(|_| format!("expected true or false, not '{text}'"))?;
            }
            ("cache_size", _) => {
                let bytes = text
                    .parse()
                    .or_else(|_| SessionContext::parse_capacity_limit(name, &text.to_uppercase()));
                self.cache_size = bytes.map_err(|_| {
                    format!("expected a size such as '512M', or 0 for no cache, not '{text}'")
                })?;
            }
            _ if OPTIONS.iter().any(|option| option.0 == name) => self.options.parse(name, text)?,
            _ => {
                let keys: Vec<String> = self.entries().into_iter().map(|entry| entry.key).collect();
                return Err(format!("there is no such setting; there are: {}", keys.join(", ")));
            }
        }
        Ok(())
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "random_join";
}

// Written out because `extensions_options!` lists keys without their prefix, which breaks `SHOW`.
impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let changed = self.change(key, value.trim());
        changed.map_err(|complaint| config_datafusion_err!("random_join.{key}: {complaint}"))
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |name: &str, value, description| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value,
            description,
        };
        let options = OPTIONS.iter().zip(self.options.values());
        let others = [
            entry(
                "rewrite",
                Some(self.rewrite.to_string()),
                "Whether ORDER BY random() is uniform, follows the seed, and runs as a random join where it can.",
            ),
            entry(
                "cache_size",
                Some(self.cache_size.to_string()),
                "The most bytes of indexes to keep for later queries.",
            ),
            entry(
                "max_computed_rows",
                self.max_computed_rows.map(|rows| rows.to_string()),
                "The most rows of a join that a sample may compute in full. The default is no limit.",
            ),
        ];
        options.map(|(&(name, description), value)| entry(name, value, description)).chain(others).collect()
    }
}
