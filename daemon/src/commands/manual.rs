//! `compactd man` and `compactd completions`: both come from the definition of the command line.

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;
use compactd_storage::{Error, Result};

use crate::cli::Cli;
use crate::output;

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "compactd", &mut script);
    output::print(&String::from_utf8_lossy(&script))
}

pub fn man() -> Result<()> {
    output::print(&render_man().map_err(|cause| Error::io("render", "the man page", cause))?)
}

/// One page for all commands, so that it refers to no page that is not installed.
fn render_man() -> std::io::Result<String> {
    let (mut page, root) = (Vec::new(), Man::new(Cli::command()));
    root.render_title(&mut page)?;
    root.render_name_section(&mut page)?;
    root.render_synopsis_section(&mut page)?;
    root.render_description_section(&mut page)?;
    root.render_options_section(&mut page)?;
    for command in Cli::command().get_subcommands() {
        let (man, mut sections) =
            (Man::new(command.clone().bin_name(format!("compactd {}", command.get_name()))), Vec::new());
        man.render_synopsis_section(&mut sections)?;
        man.render_description_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        let sections = String::from_utf8_lossy(&sections).replace("\n.SH ", "\n.SS ");
        page.extend(format!(".SH \"COMPACTD {}\"\n{sections}", command.get_name().to_uppercase()).bytes());
    }
    root.render_extra_section(&mut page)?;
    Ok(String::from_utf8_lossy(&page).replace("\n.SH EXTRA", "\n.SH NOTES"))
}
