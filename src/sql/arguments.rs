//! Sorts a call's arguments into inputs and options.

use std::collections::HashSet;

use arrow::array::StructArray;
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use renum::MAX_ATOMS;

use super::catalog::Scope;
use super::draws::DrawOptions;
use super::function::{DRAW_OPTIONS, Function};
use crate::spec::{Complaint, Estimation, Options, option_names};
use crate::support::logical::has_placeholder;

#[derive(Debug)]
pub(super) struct Call {
    function: Function,
    pub inputs: Vec<String>,
    pub options: Options,
    pub draw_options: DrawOptions,
    pub estimation: Estimation,
    pub scope: Scope,
}

impl Call {
    pub(super) fn parse(function: Function, mut arguments: &[Expr]) -> Result<Self> {
        let (inputs, options, draw_options, estimation, scope) = Default::default();
        let mut call = Self { function, inputs, options, draw_options, estimation, scope };
        while let Some((last, rest)) = arguments.split_last()
            && call.scope.absorb(last)
        {
            arguments = rest;
        }
        function.check_nesting(call.scope.depth)?;
        let mut given = HashSet::new();
        for (place, argument) in arguments.iter().enumerate() {
            let added = call.add(argument, &mut given);
            added.map_err(|complaint| function.error_at(place, complaint))?;
            if let Some((name, others)) =
                given.iter().find_map(|name| Some((name, function.others_with(name)?)))
            {
                return Err(
                    function.error_at(place, format_args!("{name} is an option of {others}; leave it out"))
                );
            }
        }
        match call.inputs.len() {
            count if count != 1 && function == Function::Estimate => Err(function.error(
                "write one query with aggregates, as in random_join_estimate('SELECT count(*) FROM r JOIN s USING (k)')",
            )),
            0 => Err(function.error(format_args!(
                "there is no input; name at least one, as in {}('R', 'S')",
                function.name()
            ))),
            count if count > MAX_ATOMS => Err(function.error(format_args!(
                "there are {count} inputs, and at most {MAX_ATOMS} inputs can be joined"
            ))),
            _ => Ok(call),
        }
    }

    fn add(&mut self, argument: &Expr, given: &mut HashSet<String>) -> Result<(), Complaint> {
        let input = match argument {
            Expr::Alias(alias) => return self.add(&alias.expr, given),
            Expr::Literal(ScalarValue::Struct(options), _) => return self.add_options(options, given),
            Expr::Literal(value, _) => value.try_as_str().flatten().map(str::to_owned),
            Expr::Column(column) => Some(column.quoted_flat_name()),
            _ => None,
        };
        let Some(input) = input else {
            return Err(not_an_argument(argument));
        };
        if !given.is_empty() {
            return Err(format!("the input '{input}' comes after an option; put the options last"));
        }
        self.inputs.push(input);
        Ok(())
    }

    fn add_options(&mut self, options: &StructArray, given: &mut HashSet<String>) -> Result<(), Complaint> {
        for (field, values) in options.fields().iter().zip(options.columns()) {
            let name = field.name().to_lowercase();
            let value = ScalarValue::try_from_array(values, 0).map_err(|error| error.to_string())?;
            self.set(&name, &value)?;
            if !given.insert(name.clone()) {
                return Err(format!("{name} is given twice; keep one"));
            }
        }
        Ok(())
    }

    fn set(&mut self, name: &str, value: &ScalarValue) -> Result<(), Complaint> {
        if value.is_null() {
            return Err(format!("{name} is NULL; give it a value or leave it out"));
        }
        let text = value.cast_to(&DataType::Utf8).ok().filter(|_| value.data_type().is_decimal());
        let text = text.as_ref().unwrap_or(value).to_string();
        let number = |is_valid: fn(&f64) -> bool, what: &str| {
            text.parse().ok().filter(is_valid).ok_or_else(|| format!("{name} must be {what}, not '{text}'"))
        };
        match name {
            "confidence" => {
                let what = "a share from 0.5 to below 1, such as 0.95";
                self.estimation.confidence = Some(number(|share| (0.5..1.0).contains(share), what)?);
            }
            "seconds" => {
                self.estimation.seconds = Some(number(|&seconds| seconds > 0.0, "a number above 0")?);
            }
            "#rounds" => self.estimation.gives_rounds = true,
            _ if DRAW_OPTIONS.contains(&name) => self.draw_options.parse(name, &text)?,
            _ if option_names().contains(&name) => self.options.parse(name, &text)?,
            _ => {
                let mut names = [&option_names()[..], &DRAW_OPTIONS, &["confidence", "seconds"]].concat();
                names.retain(|name| self.function.others_with(name).is_none());
                return Err(format!("there is no option '{name}'; the options are: {}", names.join(", ")));
            }
        }
        Ok(())
    }
}

fn not_an_argument(argument: &Expr) -> Complaint {
    if has_placeholder(argument) {
        return "a parameter such as $1 is not known when the call is planned; write the value, \
                or for a seed use SET random_join.seed"
            .into();
    }
    let found = match argument {
        Expr::Literal(value, _) => value.to_string(),
        _ => format!("{}, which is not a constant", argument.human_display()),
    };
    format!("expected an input such as 'R' or 'R(x, y)', or an option such as seed => 42, but found {found}")
}
