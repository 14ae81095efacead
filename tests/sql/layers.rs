//! Imports go one way.

use std::path::{Path, PathBuf};

/// Each module of a folder may import only those before it.
const LAYERS: [(&str, &[&str]); 2] = [
    ("", &["support", "spec", "guards", "run", "exec", "plan", "rewrite", "sql", "cluster"]),
    (
        "run",
        &[
            "resources",
            "read",
            "files",
            "encode",
            "growth",
            "cache",
            "index",
            "gather",
            "matches",
            "draw",
            "lookups",
            "narrow",
            "fetch",
            "branches",
            "postpone",
            "whole",
            "shards",
            "advice",
            "job",
        ],
    ),
];

fn sources(module: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(module) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![module.with_extension("rs")],
    }
}

#[test]
fn no_module_imports_one_above_it() {
    for (folder, modules) in LAYERS {
        let prefix = if folder.is_empty() { "crate::".to_owned() } else { format!("crate::{folder}::") };
        for (level, module) in modules.iter().enumerate() {
            for path in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder).join(module))
            {
                let text = std::fs::read_to_string(&path).unwrap();
                let is_one_file =
                    path.file_stem().unwrap() == *module && path.parent().unwrap().ends_with(folder);
                for above in &modules[level + 1..] {
                    let imports = text.contains(&format!("{prefix}{above}::"))
                        || (is_one_file && text.contains(&format!("super::{above}::")));
                    assert!(!imports, "{} imports {above}", path.display());
                }
            }
        }
    }
}
