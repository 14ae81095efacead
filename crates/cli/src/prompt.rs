//! The interactive prompt, with the editor and the commands of datafusion-cli.

use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::helper::CliHelper;
use datafusion_cli::print_options::PrintOptions;
use rustyline::error::ReadlineError;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Completer, Editor, Helper, Highlighter, Hinter};

use crate::{help, statements};

const HISTORY: &str = ".history";

/// The editor's helper, for which `help` needs no semicolon.
#[derive(Completer, Helper, Highlighter, Hinter)]
struct PromptHelper(#[rustyline(Completer, Highlighter, Hinter)] CliHelper);

impl Validator for PromptHelper {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let as_sql = self.0.validate(context)?;
        Ok(if help::topic_in(context.input()).is_some() { ValidationResult::Valid(None) } else { as_sql })
    }
}

/// Reads and runs lines until the user quits.
pub(crate) async fn run(session: &SessionContext, print: &mut PrintOptions) -> rustyline::Result<()> {
    let dialect = || session.state_ref().read().config_options().sql_parser.dialect;
    let mut editor = Editor::new()?;
    // There is no history at first.
    let _ = editor.load_history(HISTORY);
    editor.set_helper(Some(PromptHelper(CliHelper::new(&dialect(), print.color))));
    loop {
        let line = match editor.readline("> ") {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => {
                println!("^C");
                editor.helper().inspect(|helper| helper.0.reset_hint());
                continue;
            }
            Err(ReadlineError::Eof) => {
                println!("\\q");
                break;
            }
            Err(error) => return editor.save_history(HISTORY).and(Err(error)),
        };
        let entries = if line.starts_with('\\') { None } else { statements::split(session, &line).ok() };
        for entry in entries.unwrap_or_else(|| vec![line.trim_end()]) {
            editor.add_history_entry(entry)?;
            tokio::select! {
                outcome = run_entry(session, entry, print) => match outcome {
                    Ok(Next::Prompt) => {}
                    Ok(Next::Quit) => return editor.save_history(HISTORY),
                    Err(error) => eprintln!("{error}"),
                },
                _ = tokio::signal::ctrl_c() => println!("^C"),
            }
        }
        if let Some(helper) = editor.helper_mut() {
            helper.0.set_dialect(&dialect());
        }
    }
    editor.save_history(HISTORY)
}

#[derive(PartialEq)]
pub(crate) enum Next {
    Prompt,
    Quit,
}

/// Runs a statement, or a command such as `\d`.
pub(crate) async fn run_entry(
    session: &SessionContext,
    entry: &str,
    print: &mut PrintOptions,
) -> Result<Next> {
    if let Some(topic) = help::topic_in(entry) {
        return help::show(topic, session, print).await.map(|()| Next::Prompt);
    }
    let Some(words) = entry.strip_prefix('\\') else {
        return statements::run(session, entry, print).await.map(|()| Next::Prompt);
    };
    let unknown = || exec_err!("'{entry}' is not a valid command; \\? lists them");
    match words.split_whitespace().collect::<Vec<_>>().join(" ").parse() {
        Ok(Command::Quit) => return Ok(Next::Quit),
        Ok(Command::Include(Some(path))) => statements::run_file(session, &path, print).await?,
        Ok(Command::OutputFormat(None)) => println!("Output format is {:?}.", print.format),
        Ok(Command::OutputFormat(Some(setting))) => {
            setting.parse::<OutputFormat>().map_or_else(|()| unknown(), |format| format.execute(print))?;
        }
        Ok(Command::ListFunctions) => help::list(session, print).await?,
        Ok(Command::SearchFunctions(name)) => help::show(&name, session, print).await?,
        Ok(command) => command.execute(session, print).await?,
        Err(()) => unknown()?,
    }
    Ok(Next::Prompt)
}
