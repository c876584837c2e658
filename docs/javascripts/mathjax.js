// Typeset only what pymdownx.arithmatex has marked, so that a $ in a shell line stays as it is.
window.MathJax = { options: { ignoreHtmlClass: ".*", processHtmlClass: "arithmatex" } };
