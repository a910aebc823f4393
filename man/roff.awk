# What the other scripts here share: making text safe for roff.

function roff(text,    count, parts, i) {
    count = split(text, parts, /\\/)
    text = parts[1]
    for (i = 2; i <= count; i++)
        text = text "\\e" parts[i]
    gsub(/-/, "\\-", text)
    gsub(/'/, "\\(aq", text)
    sub(/ +$/, "", text)
    return (text ~ /^\./ ? "\\&" : "") text
}

# The same, with `code` in bold, even if it runs on into the next line.
function prose(text) {
    text = roff(text)
    while (sub(/`/, in_code ? "\\fR" : "\\fB", text))
        in_code = !in_code
    return text
}

function trim(text) {
    sub(/^[ \t]+/, "", text)
    sub(/[ \t]+$/, "", text)
    return text
}
