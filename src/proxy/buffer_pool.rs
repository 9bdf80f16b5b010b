//! Spare buffers, so that steady traffic allocates nothing and an idle client holds nothing.

#[derive(Default)]
pub struct BufferPool<T> {
    spare: Vec<T>,
    /// The fewest there have been since the last trim. That many were never needed.
    least: usize,
}

impl<T: Default> BufferPool<T> {
    #[inline]
    pub fn take(&mut self) -> T {
        let item = self.spare.pop().unwrap_or_default();
        self.least = self.least.min(self.spare.len());
        item
    }

    #[inline]
    pub fn give(&mut self, item: T) {
        self.spare.push(item);
    }

    pub fn trim(&mut self) {
        self.spare.drain(..self.least / 2);
        self.spare.shrink_to(2 * self.spare.len() + 64);
        self.least = self.spare.len();
    }
}
