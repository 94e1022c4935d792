//! The files in a zip or tar archive.

use std::io::{self, Cursor, Read};

use zip::ZipArchive;
use zip::result::ZipError;

use super::compression::Meter;
use super::{Bytes, damaged, generated, read_up_to, read_whole, refuse};
use crate::convert::Error;
use crate::convert::error::quoted;
use crate::convert::limits::{MEMBERS, ZIP_BYTES};

const TAR_BLOCK: usize = 512;
/// The most bytes of a long name, or of other extensions of a tar header.
const TAR_EXTENSION_BYTES: u64 = 1 << 20;

pub type Zip = ZipArchive<Cursor<bytes::Bytes>>;
/// Gets a file's path and its content, of which it may read any part.
pub type Visit<'v> = dyn FnMut(&str, Bytes<'_>) -> Result<(), Error> + 'v;

pub fn is_zip(head: &[u8]) -> bool {
    head.starts_with(b"PK\x03\x04") || head.starts_with(b"PK\x05\x06\0\0")
}

pub fn is_tar(head: &[u8]) -> bool {
    head.get(257..263) == Some(b"ustar\0") || head.get(257..264) == Some(b"ustar  ")
}

/// Whether a file is one that archivers and file managers add by themselves.
pub fn is_clutter(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or(path);
    name.starts_with('.')
        || path.split('/').any(|part| part == "__MACOSX")
        || ["_SUCCESS", "Thumbs.db", "desktop.ini"].contains(&name)
}

pub fn open_zip(bytes: Bytes<'_>) -> Result<Zip, Error> {
    let content = read_whole(
        bytes,
        ZIP_BYTES,
        "a zip archive or a workbook",
        "use tar or gzip, which have no such limit",
    )?;
    // The index takes several times its size in memory, so its entries are counted first.
    if memchr::memmem::find_iter(&content, b"PK\x01\x02").count() > MEMBERS {
        return Err(too_many());
    }
    let zip = ZipArchive::new(Cursor::new(content)).map_err(zip_error)?;
    if zip.has_duplicate_names() {
        return Err(refuse("the zip archive has two files of one name; pack it again"));
    }
    Ok(zip)
}

/// `meter` is that of the files' content.
pub fn each_in_zip(zip: &mut Zip, meter: &Meter, visit: &mut Visit<'_>) -> Result<(), Error> {
    for index in 0..zip.len() {
        let path =
            zip.name_for_index(index).transpose().map_err(zip_error)?.unwrap_or_default().replace('\\', "/");
        match zip.by_index(index) {
            Ok(file) if !file.is_file() => {}
            Ok(file) => visit(&path, meter.unpacked("zip", file))?,
            // A file that cannot be unpacked matters only if it is wanted.
            Err(error) => {
                let mut error = Some(zip_error(error));
                visit(&path, generated(move |_| error.take().map_or(Ok(false), Err)))?;
            }
        }
    }
    Ok(())
}

fn zip_error(error: ZipError) -> Error {
    match error {
        ZipError::Io(_) | ZipError::InvalidArchive(_) => damaged("zip", io::Error::other(error)),
        _ => refuse(format!(
            "the zip archive cannot be unpacked ({error}); pack it with deflate and no password"
        )),
    }
}

/// The `tar` crate's own entries cannot be read from several threads, so only its headers are used.
pub fn each_in_tar(mut bytes: Bytes<'_>, visit: &mut Visit<'_>) -> Result<(), Error> {
    let broken = |error| damaged("tar", error);
    let (mut long_path, mut long_size, mut has_ended) = (None, None, false);
    let mut count = 0;
    loop {
        let mut block = Vec::new();
        if !read_up_to(&mut bytes, &mut block, TAR_BLOCK)? {
            return if has_ended { Ok(()) } else { Err(broken(io::ErrorKind::UnexpectedEof.into())) };
        }
        // Empty blocks end an archive, but another may have been appended.
        has_ended = block.iter().all(|&byte| byte == 0);
        if has_ended {
            continue;
        }
        let header = tar::Header::from_byte_slice(&block);
        let mut checked = header.clone();
        checked.set_cksum();
        count += 1;
        if header.cksum().ok() != checked.cksum().ok() {
            return Err(broken(io::Error::other("a header has the wrong checksum")));
        } else if count > MEMBERS {
            return Err(too_many());
        }
        let (kind, stated) = (header.entry_type(), header.entry_size().map_err(broken)?);
        let is_extension = kind.is_gnu_longname() || kind.is_gnu_longlink() || kind.is_pax_local_extensions();
        let size = if is_extension { stated } else { long_size.take().unwrap_or(stated) };
        let mut content = (&mut bytes).take(size);
        if is_extension {
            let mut extension = Vec::new();
            (&mut content).take(TAR_EXTENSION_BYTES).read_to_end(&mut extension).map_err(broken)?;
            if kind.is_gnu_longname() {
                long_path = extension.split(|&byte| byte == 0).next().map(Vec::from);
            }
            for record in tar::PaxExtensions::new(&extension).map_while(Result::ok) {
                match record.key_bytes() {
                    b"path" => long_path = Some(record.value_bytes().to_vec()),
                    b"size" => long_size = record.value().ok().and_then(|size| size.parse().ok()),
                    _ => {}
                }
            }
        } else {
            let path = long_path.take().unwrap_or_else(|| header.path_bytes().into_owned());
            let shown = String::from_utf8_lossy(path.strip_prefix(b"./").unwrap_or(&path));
            if kind.is_file() || kind.is_contiguous() {
                visit(&shown, Box::new(&mut content))?;
            } else if kind.is_hard_link() || kind.is_gnu_sparse() {
                let reason = format!(
                    "{} is stored as a hard link or a sparse file; pack it as a plain file",
                    quoted(&path)
                );
                visit(&shown, generated(move |_| Err(refuse(reason.clone()))))?;
            }
        }
        io::copy(&mut content, &mut io::sink()).map_err(broken)?;
        let padding = (size.wrapping_neg() % TAR_BLOCK as u64) as usize;
        if content.limit() > 0 || !read_up_to(&mut bytes, &mut Vec::new(), padding)? {
            return Err(broken(io::ErrorKind::UnexpectedEof.into()));
        }
    }
}

fn too_many() -> Error {
    refuse(format!("the archive has more than the limit of {MEMBERS} files; split it"))
}
