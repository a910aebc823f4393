# Turns a public header into a man page. A comment is set under the declarations that follow it.
# Given: topic, version, and links, a file to which it adds a line "FUNCTION PAGE" for each function and macro.

function emit(text) { body = body text "\n" }

# Indented lines of a comment are a table or an example.
function comment_roff(    i, text, line, verbatim, indented) {
    for (i = 1; i <= comment_size; i++) {
        line = comment[i]
        indented = line ~ /^ /
        if (line != "" && indented != verbatim)
            text = text (indented ? ".nf\n" : ".fi\n")
        if (line != "")
            verbatim = indented
        text = text (line == "" ? ".sp" : prose(line)) "\n"
    }
    comment_size = 0
    return text (verbatim ? ".fi\n" : "")
}

# The first sentence says what the header is for.
function take_overview(    i) {
    for (i = 1; i <= comment_size && comment[i] != ""; i++)
        summary = summary (i > 1 ? " " : "") comment[i]
    sub(/\.( .*)?$/, "", summary)
    overview = comment_roff()
}

function end_group() {
    if (comment_size > 0)
        emit((in_group ? ".RS\n" : ".PP\n") comment_roff() (in_group ? ".RE" : ".br"))
    in_group = 0
}

function note_name(code,    name) {
    if (depth == 0 && code !~ /^typedef/ && match(code, /gem_[a-z0-9_]+\(/)) {
        name = substr(code, RSTART, RLENGTH - 1)
        names = names ", " name
        print name, "gempool_" topic >>links
    }
}

# A line of code, filled with a hanging indent, and the remark that followed it.
function declare(code, remark) {
    gsub(/__attribute__\(\([a-z_]+(\([^)]*\))?\)\) ?/, "", code)
    gsub(/[ \t]+/, " ", code)
    sub(/ ;$/, ";", code)
    if (code ~ /^#define [A-Za-z0-9_]+\(/)
        code = substr(code, 1, index(code, ")"))
    note_name(code)
    depth -= code ~ /^}/
    if (!in_group)
        emit(".PP")
    in_group = 1
    emit(".in +" 4 * depth + 8 "n\n.ti -8n\n\\fB" roff(code) "\\fR")
    if (remark != "")
        emit("\\(em " prose(remark))
    emit(".in")
    depth += code ~ /\{$/
}

function take_code(line) {
    if (match(line, /\/\*.*\*\//)) {
        remark = trim(substr(line, RSTART + 2, RLENGTH - 4))
        line = substr(line, 1, RSTART - 1) substr(line, RSTART + RLENGTH)
    }
    pending = trim(pending " " trim(line))
    if (sub(/\\$/, "", pending) || (depth == 0 && pending !~ /^#|[;{]$/))
        return
    declare(pending, remark)
    pending = remark = ""
}

function take_comment(line,    ends) {
    ends = sub(/ *\*\/ *$/, "", line)
    sub(/^ *(\/\*|\*) ?/, "", line)
    in_comment = !ends
    if (depth > 0)
        remark = trim(remark " " line)
    else if (line != "" || (comment_size > 0 && !ends))
        comment[++comment_size] = line
    if (ends && summary == "")
        take_overview()
}

/clang-format o/ || /^#(if|endif|include)/ || /^#define GEMPOOL_.*_H$/ { next }

in_comment || /^ *\/\*/ {
    if (!in_comment && depth == 0)
        end_group()
    take_comment($0)
    next
}

NF == 0 {
    if (depth == 0)
        end_group()
    next
}

{ take_code($0) }

END {
    end_group()
    print ".TH GEMPOOL_" toupper(topic) " 3 \"\" \"gempool " version "\" \"Library Functions\"\n.nh\n.ad l"
    print ".SH NAME\ngempool_" topic names " \\-\n" prose(summary)
    print ".SH SYNOPSIS\n.B #include <gempool.h>"
    printf ".SH DESCRIPTION\n%s%s", overview, body
    print ".SH SEE ALSO\n.BR gempool (3)"
}
