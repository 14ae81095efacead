//! Estimated sums with their errors, and how *control variates* shrink those.
//!
//! The drawn rows are dealt into *replicates*, with random signs. The sums of a replicate, once they are scaled, are a draw of the
//! errors of all estimates together.
//!
//! A control is a value whose true sum is known, so its error is known too. A regression over the replicates tells how the error of
//! another sum goes with it, and that much is taken off. Only what the controls cannot explain is left.

pub(super) const REPLICATES: usize = 128;

/// A control is left out if the earlier ones explain it but for this share of its sum, which rounding could disturb.
const LEAST_NEW_SHARE: f64 = 1e-6;

/// The sums of 1, of a value and of its square.
#[derive(Debug, Default, Clone)]
pub(super) struct Moments {
    pub sums: [f64; 3],
    pub replicates: Vec<[f64; 3]>,
}

/// Combinations of the controls whose replicates are orthonormal.
pub(super) struct Regression(Vec<Control>);

struct Control {
    replicates: Vec<f64>,
    error: f64,
}

impl Control {
    /// Takes off what the `others` explain, by Gram-Schmidt.
    fn without(mut self, others: &[Self]) -> Self {
        for other in others {
            let slope: f64 = self.replicates.iter().zip(&other.replicates).map(|(a, b)| a * b).sum();
            self.replicates.iter_mut().zip(&other.replicates).for_each(|(own, other)| *own -= slope * other);
            self.error -= slope * other.error;
        }
        self
    }
}

impl Regression {
    /// Each of the `controls` comes with the true sum of its values.
    pub(super) fn on<'a>(controls: impl Iterator<Item = (&'a Moments, f64)>) -> Self {
        let mut basis = Vec::new();
        for (moments, truth) in controls {
            let replicates = moments.replicates.iter().map(|sums| sums[1]).collect();
            let Control { replicates, error } =
                Control { replicates, error: moments.sums[1] - truth }.without(&basis);
            let length = replicates.iter().map(|sum| sum * sum).sum::<f64>().sqrt();
            if error.is_finite() && length > LEAST_NEW_SHARE * truth.abs() {
                basis.push(Control {
                    replicates: replicates.iter().map(|sum| sum / length).collect(),
                    error: error / length,
                });
            }
        }
        Self(basis)
    }

    /// A replicate's error is the one that is left if it has no say in the slopes. All grow with the distance by which the slopes
    /// must reach, which is large if the sample has missed much of a control.
    pub(super) fn corrected(&self, moments: &Moments) -> Moments {
        let reach = (1.0
            + self.0.iter().map(|control| control.error.powi(2)).sum::<f64>() / REPLICATES as f64)
            .sqrt();
        let mut corrected = moments.clone();
        for power in 0..3 {
            let replicates = moments.replicates.iter().map(|sums| sums[power]).collect();
            let left = Control { replicates, error: moments.sums[power] }.without(&self.0);
            corrected.sums[power] = left.error;
            for (place, (sums, error)) in corrected.replicates.iter_mut().zip(left.replicates).enumerate() {
                let leverage: f64 = self.0.iter().map(|control| control.replicates[place].powi(2)).sum();
                sums[power] = error * reach / (1.0 - leverage);
            }
        }
        corrected
    }
}
