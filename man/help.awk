# Turns what `gempool ... --help` or `gempool help settings` prints into roff.
# part is "options" for the options of all commands, "commands" or "settings".

function item(name, value, text) {
    print ".TP\n\\fB" roff(name) "\\fR" value "\n" prose(trim(text))
}

# A value follows its option after one space, and the description after more.
function option(    value) {
    value = index($0, $1 " " $2) ? $2 : ""
    item($1, value == "" ? "" : " \\fI" roff(value) "\\fR", substr($0, 4 + length($1) + length(value)))
}

# The columns are those of settings_describe().
function setting(    rest, fallback) {
    rest = substr($0, 4 + (length($1) > 21 ? length($1) : 21))
    fallback = rest ~ /^ / ? "" : $2
    item($1, fallback == "" ? "" : " = " roff(fallback), substr(rest, length(fallback) + 1))
}

part == "options" && /^  --/ { option() }

part == "commands" {
    if (sub(/^Usage: gempool /, "")) {
        sub(/ \[OPTION\]\.\.\.$/, "")
        print ".SS " roff($0)
    } else if (/^  --/) {
        if ($1 !~ /^--(home|help|version)$/)
            option()
    } else if (/^ /) {
        print ".nf\n" prose($0) "\n.fi"
    } else if ($0 != "" && $0 != "Options:") {
        print prose($0)
    }
}

part == "settings" && /^Settings in / {
    sub(/,$/, "", $3)
    print ".SH SETTINGS IN " $3 "\nEach is shown with its default, if it has one."
}

part == "settings" && /^  / { setting() }
