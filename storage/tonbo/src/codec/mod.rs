//! The bytes of the manifest logs and of the Parquet files. Nothing here knows of surveys, tasks or publishes.

pub mod chunk;
pub mod chunk_pages;
pub mod dictionaries;
pub mod fingerprint;
pub mod footer;
pub mod guard;
pub mod helpers;
pub mod hybrid;
pub mod input;
pub mod keys;
pub mod log;
pub mod manifest;
pub mod merger;
pub mod page_header;
pub mod pages;
pub mod parquet_file;
pub mod reader;
pub mod record_keys;
pub mod sink;
pub mod source;
pub mod split_pages;
pub mod thrift;
pub mod whole_pages;
pub mod writer;
