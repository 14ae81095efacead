//! Imports go one way: between the folders of `src` in a stated order, and inside every folder without a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// Each folder of `src` may import only those before it.
const LAYERS: [&str; 10] =
    ["support", "costs", "spec", "guards", "run", "exec", "plan", "rewrite", "sql", "cluster"];

/// The text of each module of a crate, by its path from the crate's root.
type Modules = BTreeMap<Vec<String>, String>;

/// For each file or subfolder of one folder, those that it imports. The folder's own file is `mod`.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn read_modules(folder: &Path, path: &[String], modules: &mut Modules) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let file = entry.unwrap().path();
        let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
        let is_root = ["mod", "lib", "main"].contains(&name.as_str());
        let module = if is_root { path.to_vec() } else { [path, &[name]].concat() };
        if file.is_dir() {
            read_modules(&file, &module, modules);
        } else if file.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            modules.insert(
                module,
                code.map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join("\n"),
            );
        }
    }
}

/// Every path in `code`, with those in braces written out: `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn paths_in(code: &str) -> Vec<Vec<String>> {
    let spaced = code.replace("::", " :: ").replace('{', " { ").replace('}', " } ");
    let words = spaced.split(|letter: char| !letter.is_alphanumeric() && !"_:{}".contains(letter));
    let (mut paths, mut prefixes, mut path) = (Vec::new(), vec![Vec::new()], Vec::new());
    let mut continues = false;
    for word in words.filter(|word| !word.is_empty()) {
        match word {
            "::" => {}
            "{" => prefixes.push(if continues { path.clone() } else { Vec::new() }),
            "}" => prefixes.truncate((prefixes.len() - 1).max(1)),
            name => {
                if !continues || paths.is_empty() {
                    path.clone_from(prefixes.last().unwrap());
                }
                path.push(name.to_owned());
                paths.push(path.clone());
            }
        }
        continues = word == "::";
    }
    paths
}

/// `path` as `module` writes it, from the crate's root.
fn absolute(path: &[String], module: &[String]) -> Vec<String> {
    let steps_up = path.iter().take_while(|name| *name == "super").count();
    match path[0].as_str() {
        "crate" => path[1..].to_vec(),
        _ => [&module[..module.len().saturating_sub(steps_up)], &path[steps_up..]].concat(),
    }
}

fn imports_in(folder: &[String], modules: &Modules) -> Imports {
    let is_child = |name: &String| modules.contains_key(&[folder, std::slice::from_ref(name)].concat());
    let is_reexport = |statement: &&str| statement.contains("pub") && statement.contains(" use ");
    let (reexports, folder_code): (Vec<&str>, Vec<&str>) = modules[folder].split(';').partition(is_reexport);
    let reexported = paths_in(&reexports.join(";"));
    let owner_of = |name: &String| match reexported.iter().find(|path| path.last() == Some(name)) {
        _ if is_child(name) => name.clone(),
        Some(path) => path[0].clone(),
        None => "mod".to_owned(),
    };

    let mut imports = Imports::new();
    let used =
        paths_in(&folder_code.join(";")).into_iter().filter(|path| path.len() > 1 && is_child(&path[0]));
    imports.insert("mod".to_owned(), used.map(|path| path[0].clone()).collect());
    for (module, code) in
        modules.iter().filter(|(module, _)| module.len() > folder.len() && module.starts_with(folder))
    {
        let importer = &module[folder.len()];
        // The path in `pub(in crate::plan)` imports nothing, and ends at a folder.
        for path in paths_in(code).iter().filter(|path| ["crate", "super"].contains(&path[0].as_str())) {
            let target = absolute(path, module);
            let imported = target.strip_prefix(folder).and_then(<[String]>::first).map(owner_of);
            imports
                .entry(importer.clone())
                .or_default()
                .extend(imported.filter(|imported| imported != importer));
        }
    }
    imports
}

/// The modules that are in a circle, or between two.
fn circle_in(mut imports: Imports) -> Vec<String> {
    loop {
        let is_inner = |name: &String| {
            imports[name].iter().any(|imported| imports.contains_key(imported))
                && imports.values().any(|imported| imported.contains(name))
        };
        match imports.keys().find(|name| !is_inner(name)).cloned() {
            Some(name) => imports.remove(&name),
            None => return imports.into_keys().collect(),
        };
    }
}

fn modules_of(source: &Path) -> Modules {
    let mut modules = Modules::new();
    read_modules(source, &[], &mut modules);
    modules
}

#[test]
fn no_folder_imports_one_above_it() {
    let imports = imports_in(&[], &modules_of(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")));
    for (folder, imported) in imports.iter().filter(|(folder, _)| *folder != "mod") {
        let level = LAYERS.iter().position(|layer| layer == folder).unwrap();
        for other in imported {
            assert!(LAYERS[..level].contains(&other.as_str()), "{folder} imports {other}");
        }
    }
}

#[test]
fn no_folder_has_a_circle_of_imports() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let crates = std::fs::read_dir(root.join("crates")).unwrap().map(|entry| entry.unwrap().path());
    let mut circles = Vec::new();
    for source in
        crates.chain([root.to_owned()]).map(|folder| folder.join("src")).filter(|source| source.is_dir())
    {
        let modules = modules_of(&source);
        for folder in modules.keys() {
            let circle = circle_in(imports_in(folder, &modules));
            circles.extend((!circle.is_empty()).then(|| (source.join(folder.join("/")), circle)));
        }
    }
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_through_braces_and_reexports() {
    let circle = |code_of_c: &str| {
        let files = [
            ("", "mod a; mod b; mod c; pub use a::{First, Second};"),
            ("a", "use super::{b::inner::Third, c};"),
            ("b", "pub mod inner;"),
            ("b/inner", "fn f() { crate::c::g() }"),
            ("c", code_of_c),
        ];
        let module = |(path, code): (&str, &str)| {
            (path.split_terminator('/').map(str::to_owned).collect(), code.to_owned())
        };
        circle_in(imports_in(&[], &files.into_iter().map(module).collect()))
    };
    assert_eq!(circle("use crate::Second;"), ["a", "b", "c"]);
    assert!(circle("use std::fmt;").is_empty());
}
