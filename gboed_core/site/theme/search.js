// Sphinx's own weights, with one addition: a page whose title has every word of the query comes
// first. Sphinx drops the numbers from a query, and so cannot tell Table 1 from Table 11.
var Scorer = {
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,

  score([, title, anchor, , score]) {
    const words = (text) => text.toLowerCase().replace(/\b0+(?=\d)/g, "").match(/[\p{L}\d_]+/gu) ?? [];
    const asked = words(new URLSearchParams(location.search).get("q") ?? "");
    const found = words(title);
    const has = (word) => found.some((each) => /\d/.test(word) ? each === word : each.startsWith(word));
    return !anchor && asked.every(has) ? 1000 * (1 + asked.length / found.length) : score;
  },
};
