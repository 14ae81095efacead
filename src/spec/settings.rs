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
        ];
        options.map(|(&(name, description), value)| entry(name, value, description)).chain(others).collect()
    }
}
