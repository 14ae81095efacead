//! A package needs a target. `Cargo.toml` says what this one is for.
