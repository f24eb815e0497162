//! Files that are put in a session's working folder before its first run.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::limits::{self, Invalid};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

const MOST_FILES: usize = 100;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = InitialFile)]
pub struct File {
    /// Within the working folder. It may begin with `/` or `/workspace/`.
    pub path: String,
    pub content: String,
    /// `text` (the default) or `base64`.
    #[serde(default)]
    pub encoding: Option<String>,
    #[serde(default, alias = "is_readonly")]
    pub is_readonly: Option<bool>,
}

/// A file without its contents.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ListedFile {
    /// From the root of the working folder, with a leading `/`.
    pub path: String,
    pub is_readonly: bool,
}

impl From<&File> for ListedFile {
    fn from(file: &File) -> Self {
        Self {
            path: normal_path(&file.path).unwrap_or_default(),
            is_readonly: file.is_readonly == Some(true),
        }
    }
}

/// The path from the working folder's root, with a leading `/`, or what is wrong with it.
pub fn normal_path(path: &str) -> Result<String, &'static str> {
    let inside = path
        .strip_prefix("/workspace")
        .filter(|rest| rest.is_empty() || rest.starts_with('/'))
        .unwrap_or(path);
    let inside = inside.strip_prefix('/').unwrap_or(inside);
    let parts: Vec<_> = inside.split('/').filter(|part| *part != ".").collect();
    match parts.as_slice() {
        [] | [""] => Err("names the folder itself"),
        _ if parts.contains(&"..") => Err("has a .. in it"),
        _ if parts.contains(&"") => Err("has // in it, or ends with /"),
        _ if inside.contains(char::is_control) || inside.contains('\\') => {
            Err("has a backslash or a control character in it")
        }
        _ if inside.len() > 1024 || parts.iter().any(|part| part.len() > 255) => {
            Err("is over 1024 bytes, or has a name of over 255")
        }
        _ => Ok(format!("/{}", parts.join("/"))),
    }
}

impl File {
    /// Line breaks in base64, as the `base64` command writes it, are fine.
    pub fn bytes(&self) -> Result<Vec<u8>, &'static str> {
        match self.encoding.as_deref() {
            None | Some("text") => Ok(self.content.clone().into()),
            Some("base64") => BASE64
                .decode(self.content.replace(['\r', '\n'], ""))
                .map_err(|_| "is not valid base64"),
            Some(_) => Err("has an encoding that is neither text nor base64"),
        }
    }
}

pub(super) fn validate_files(files: &[File]) -> Result<(), Invalid> {
    limits::range("the number of initial files", files.len(), 0..=MOST_FILES)?;
    let mut paths: Vec<String> = Vec::new();
    for file in files {
        let refuse = |fault: &str| {
            Invalid::new(format!("the initial file {:?} {fault}", limits::shorten(&file.path, 200)))
        };
        let path = normal_path(&file.path).map_err(refuse)?;
        file.bytes().map_err(refuse)?;
        let within = |outer: &str, inner: &str| {
            inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        if paths.iter().any(|other| within(other, &path) || within(&path, other)) {
            return Err(refuse("has the path of another, or of another's folder"));
        }
        paths.push(path);
    }
    Ok(())
}
