//! Any text is an input or a complaint, and an input that is written out again reads the same.

#![no_main]

// The parser is private to the library. These stand in for the two things that it imports, which
// also spares the fuzzer a build of DataFusion.
extern crate self as datafusion;
mod sql {
    pub(crate) mod sqlparser {
        pub(crate) use ::sqlparser::{dialect, tokenizer};
    }
}
mod spec {
    pub(crate) type Complaint = String;
}

#[path = "../../src/sql/input.rs"]
mod input;

use input::InputText;

libfuzzer_sys::fuzz_target!(|case: (bool, &str)| {
    let (normalize, text) = case;
    let Ok(parsed) = InputText::parse(text, normalize) else {
        return;
    };
    assert!(!parsed.source.is_empty() && text.trim().starts_with(&parsed.source));
    if let Some(names) = &parsed.names {
        let quoted = |name: &Option<String>| {
            name.as_ref().map_or("_".into(), |name| format!("\"{}\"", name.replace('"', "\"\"")))
        };
        let again = format!("t({})", names.iter().map(quoted).collect::<Vec<String>>().join(", "));
        assert_eq!(InputText::parse(&again, normalize).map(|again| again.names), Ok(parsed.names));
    }
});
