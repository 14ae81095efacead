//! A file's text in pieces: decompressed, decoded, and cut between records.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::common::exec_datafusion_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::error::Result;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::records::{Dialect, count_lines, whole_records};

const PIECE_BYTES: usize = 1 << 19;
/// The longest record. Anything longer is taken for a quote that was never closed.
const RECORD_BYTES: usize = 1 << 28;

#[derive(Debug, Clone)]
pub(super) struct Source {
    pub path: PathBuf,
    /// The extension before that of any compression, in lower case.
    pub extension: String,
    pub compression: FileCompressionType,
}

/// How a file's bytes are cut into rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Format {
    pub encoding: &'static Encoding,
    pub dialect: Dialect,
    /// The lines before the first row.
    pub skip: usize,
    /// The fields of a row, and the fewest that it may be written with.
    pub width: usize,
    pub least_width: usize,
}

/// Whole records in UTF-8, unless the file was wrongly taken to be in it.
pub(super) struct Piece {
    pub bytes: Vec<u8>,
    /// The lines of the file before it.
    pub lines_before: usize,
}

impl Piece {
    pub(super) fn line_at(&self, position: usize) -> usize {
        self.lines_before + count_lines(&self.bytes[..position]) + 1
    }
}

/// The extension before that of any compression, in lower case, and that compression.
pub(crate) fn extension_of(path: &Path) -> (String, FileCompressionType) {
    let extension = |path: &Path| path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    match extension(path).parse::<FileCompressionType>() {
        Ok(compression) if compression.is_compressed() => (extension(&path.with_extension("")), compression),
        _ => (extension(path), FileCompressionType::UNCOMPRESSED),
    }
}

impl Source {
    pub(super) fn new(path: PathBuf) -> Self {
        let (extension, compression) = extension_of(&path);
        Self { path, extension, compression }
    }

    fn bytes(&self) -> Result<Box<dyn Read + Send>> {
        self.compression.convert_read(File::open(&self.path)?)
    }

    fn text(&self, encoding: &'static Encoding) -> Result<Box<dyn Read + Send>> {
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding((encoding != UTF_8).then_some(encoding)).utf8_passthru(true).strip_bom(true);
        Ok(Box::new(decoder.build(self.bytes()?)))
    }

    /// The encoding that the first bytes show: a byte-order mark, the zeros of UTF-16, or else UTF-8.
    pub(super) fn marked_encoding(&self) -> Result<&'static Encoding> {
        let mut head = Vec::new();
        self.bytes()?.take(4096).read_to_end(&mut head)?;
        let zeros = |first: usize| head.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
        Ok(match Encoding::for_bom(&head) {
            Some((encoding, _)) => encoding,
            None if zeros(1) > head.len() / 8 + zeros(0) => UTF_16LE,
            None if zeros(0) > head.len() / 8 + zeros(1) => UTF_16BE,
            None => UTF_8,
        })
    }

    /// Up to `bytes` of the text, and whether that is all of it.
    pub(super) fn head(&self, encoding: &'static Encoding, bytes: usize) -> Result<(Vec<u8>, bool)> {
        let mut head = Vec::new();
        let whole = self.text(encoding)?.take(bytes as u64).read_to_end(&mut head)? < bytes;
        Ok((head, whole))
    }

    /// The results of `task` on each piece after the first `skip` lines, in order. One thread reads,
    /// and `threads` others run the tasks.
    pub(super) fn map<T: Send + 'static>(
        &self,
        Format { encoding, dialect, skip, .. }: Format,
        threads: usize,
        task: impl Fn(Piece) -> Result<T> + Send + Sync + 'static,
    ) -> Result<BoxStream<'static, Result<T>>> {
        let reader = Reader { text: self.text(encoding)?, dialect, skip, rest: Vec::new(), lines: 0 };
        let next = |mut reader: Reader| blocking(move || Ok(reader.next()?.map(|piece| (piece, reader))));
        let task = Arc::new(task);
        let start = move |piece| {
            let task = Arc::clone(&task);
            blocking(move || task(piece))
        };
        Ok(stream::try_unfold(reader, next).map_ok(start).try_buffered(threads).boxed())
    }
}

/// Runs `work` off the runtime's threads.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    SpawnedTask::spawn_blocking(work).join_unwind().await.map_err(|error| exec_datafusion_err!("{error}"))?
}

struct Reader {
    text: Box<dyn Read + Send>,
    dialect: Dialect,
    skip: usize,
    /// What was read after the last whole record.
    rest: Vec<u8>,
    lines: usize,
}

impl Reader {
    fn next(&mut self) -> Result<Option<Piece>> {
        let mut bytes = std::mem::take(&mut self.rest);
        loop {
            let more = PIECE_BYTES.max(bytes.len());
            bytes.reserve(more);
            let ended = self.text.by_ref().take(more as u64).read_to_end(&mut bytes)? < more;
            while self.lines < self.skip
                && let Some(len) = first_line(&bytes)
            {
                bytes.drain(..len);
                self.lines += 1;
            }
            if self.lines < self.skip && ended {
                return Ok(None);
            }
            let len = if ended { bytes.len() } else { whole_records(&bytes, self.dialect) };
            if ended || (len > 0 && self.lines >= self.skip) {
                self.rest = bytes.split_off(len);
                let lines_before = self.lines;
                self.lines += count_lines(&bytes);
                return Ok((len > 0).then_some(Piece { bytes, lines_before }));
            }
            if bytes.len() > RECORD_BYTES {
                return Err(exec_datafusion_err!(
                    "line {} starts a record that never ends; close its quote",
                    self.lines + 1
                ));
            }
        }
    }
}

/// The length of the first line with its end, if that is certain.
fn first_line(bytes: &[u8]) -> Option<usize> {
    let end = memchr::memchr2(b'\n', b'\r', bytes)?;
    Some(end + 1 + usize::from(bytes[end] == b'\r' && *bytes.get(end + 1)? == b'\n'))
}

/// The legacy encoding that some bytes are likely in. `None` if they are mostly UTF-8, and damaged.
pub(super) fn legacy_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let sound = |chunk: std::str::Utf8Chunk<'_>| chunk.valid().chars().filter(|c| !c.is_ascii()).count();
    let damaged = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    (bytes.utf8_chunks().map(sound).sum::<usize>() < damaged).then(|| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(bytes, true);
        detector.guess(None, Utf8Detection::Deny)
    })
}
