//! Fractional edge covers, by linear programming.

use microlp::{ComparisonOp, OptimizationDirection, Problem, SolveOutcome, Variable};

use crate::join::{VariableSet, members_of};

/// Shares are whole multiples of one over this number, so that a cover can be checked exactly. Every fraction
/// with a denominator up to 12 is one.
pub(super) const WHOLE: u32 = 27_720;

/// A share for each relation, in units of `1 / WHOLE`. Each variable's relations have a whole or more.
pub(super) type Cover = Vec<u32>;

/// The cover with the least AGM bound, for relations with these variables and sizes. The relation
/// `forced`, if any, gets a whole share.
pub(super) fn optimal_cover(relations: &[(VariableSet, f64)], forced: Option<usize>) -> Cover {
    let all = relations.iter().fold(0, |all, &(variables, _)| all | variables);
    let having = |variable: usize| (0..relations.len()).filter(move |&r| relations[r].0 >> variable & 1 == 1);
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let share = |(relation, &(_, size)): (usize, &(VariableSet, f64))| {
        // A little cost on a one-tuple relation keeps it from taking a share for nothing.
        problem.add_var(size.max(1.0).ln() + 1e-6, (f64::from(forced == Some(relation)), 1.0))
    };
    let shares: Vec<_> = relations.iter().enumerate().map(share).collect();
    for variable in members_of(all) {
        problem.add_constraint(having(variable).map(|r| (shares[r], 1.0)), ComparisonOp::Ge, 1.0);
    }
    // The program always has a solution. Whatever the solver's rounding does, the repair below
    // leaves a true cover.
    let outcome = problem.solve();
    let rounded = |&share: &Variable| match &outcome {
        Ok(SolveOutcome::Solution(solution)) => (solution[share] * f64::from(WHOLE)).round() as u32,
        _ => 0,
    };
    let mut cover: Cover = shares.iter().map(rounded).map(|share| share.min(WHOLE)).collect();
    for variable in members_of(all) {
        let missing = WHOLE.saturating_sub(having(variable).map(|r| cover[r]).sum());
        if let Some(largest) = having(variable).max_by_key(|&r| cover[r]) {
            cover[largest] += missing;
        }
    }
    cover
}

/// The AGM bound for sets of these sizes.
pub(super) fn agm_bound(relations: &[(VariableSet, f64)], cover: &Cover) -> f64 {
    let factor =
        |(&(_, size), &share): (&(VariableSet, f64), &u32)| size.powf(f64::from(share) / f64::from(WHOLE));
    relations.iter().zip(cover).map(factor).product()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_known_optima() {
        let triangle = |sizes: [f64; 3]| [(0b011, sizes[0]), (0b110, sizes[1]), (0b101, sizes[2])];
        assert_eq!(optimal_cover(&triangle([100.0; 3]), None), [WHOLE / 2; 3]);
        assert_eq!(optimal_cover(&triangle([5.0, 1000.0, 5.0]), None), [WHOLE, 0, WHOLE]);
        assert_eq!(optimal_cover(&triangle([5.0, 1000.0, 6.0]), Some(1)), [WHOLE, WHOLE, 0]);
        let triples = [0b0111, 0b1011, 0b1101, 0b1110].map(|variables| (variables, 1000.0));
        let cover = optimal_cover(&triples, None);
        assert_eq!(cover, [WHOLE / 3; 4]);
        assert!((agm_bound(&triples, &cover) - 10_000.0).abs() < 1e-6);
    }
}
