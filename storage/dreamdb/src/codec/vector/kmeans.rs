//! Spherical k-means. The same sample always gives the same centroids.

use compactd_storage::{Entropy, Meter};

use super::math::{Matrix, is_direction, quick_dot, unit};

const MAX_ROUNDS: usize = 20;

/// `count` unit centroids for `points`, of which there is at least one.
pub async fn train(points: &[&[f32]], count: usize, meter: &Meter) -> Vec<Vec<f32>> {
    let mut centroids = spread_out(points, count, meter).await;
    let mut assigned = vec![usize::MAX; points.len()];
    for _ in 0..MAX_ROUNDS {
        let (codebook, mut sums, mut has_moved) =
            (Matrix::of(&centroids), vec![vec![0.0; points[0].len()]; count], false);
        for (point, slot) in points.iter().zip(&mut assigned) {
            let nearest = codebook.best(point);
            has_moved |= std::mem::replace(slot, nearest) != nearest;
            sums[nearest].iter_mut().zip(*point).for_each(|(sum, component)| *sum += component);
            meter.worked().await;
        }
        if !has_moved {
            break;
        }
        centroids
            .iter_mut()
            .zip(sums)
            .filter(|(_, sum)| is_direction(sum))
            .for_each(|(centroid, sum)| *centroid = unit(&sum));
    }
    centroids
}

/// k-means++: each next centroid is a point, drawn by its distance from those so far.
async fn spread_out(points: &[&[f32]], count: usize, meter: &Meter) -> Vec<Vec<f32>> {
    let norms: Vec<f32> = points.iter().map(|point| quick_dot(point, point).sqrt()).collect();
    let (chance, mut distances, mut centroids) = (Entropy::seeded(1), norms.clone(), Vec::new());
    while centroids.len() < count {
        let mut left = chance.fraction() * distances.iter().map(|&distance| f64::from(distance)).sum::<f64>();
        let drawn = distances.iter().position(|&distance| {
            left -= f64::from(distance);
            left < 0.0
        });
        let point = points[drawn.unwrap_or(0)];
        let centroid = if is_direction(point) { unit(point) } else { unit(&vec![1.0; point.len()]) };
        for ((point, norm), distance) in points.iter().zip(&norms).zip(&mut distances) {
            *distance = distance.min(norm - quick_dot(point, &centroid)).max(0.0);
        }
        centroids.push(centroid);
        meter.worked().await;
    }
    centroids
}
