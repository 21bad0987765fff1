// Describes elements, and makes the page match. A string only ever becomes a text node, never markup.
// Elements are kept between frames, so that a press, a focus or a selection outlives an update.

const SVG = "http://www.w3.org/2000/svg";

export const byId = (id) => document.getElementById(id);

/** An attribute named `--x` is a CSS variable. `key` ties an element to its data when a list shifts. */
export const h = (tag, attributes = {}, ...children) => ({ tag, attributes, children });

export const classes = (...names) => names.filter(Boolean).join(" ");

export function render(parent, ...children) {
  const wanted = children.flat(Infinity).filter((child) => child || child === 0);
  const keyed = new Map();
  const loose = [];
  for (const node of parent.childNodes) {
    const key = node.described?.attributes.key;
    if (key === undefined) loose.push(node);
    else keyed.set(key, node);
  }
  const nodes = wanted.map((child) => {
    const key = child.attributes?.key;
    const old = key === undefined ? loose.shift() : keyed.get(key);
    keyed.delete(key);
    return child.tag ? element(parent, old, child) : text(old, String(child));
  });
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function text(old, content) {
  if (old?.nodeType !== Node.TEXT_NODE) return document.createTextNode(content);
  if (old.data !== content) old.data = content;
  return old;
}

function element(parent, old, description) {
  const { tag, attributes, children } = description;
  const make = () => (parent.namespaceURI === SVG ? document.createElementNS(SVG, tag) : document.createElement(tag));
  const node = old?.described?.tag === tag ? old : make();
  const before = node.described?.attributes ?? {};
  for (const name in { ...before, ...attributes }) {
    if (name !== "key" && attributes[name] !== before[name]) set(node, name, attributes[name]);
  }
  node.described = description;
  render(node, children);
  return node;
}

function set(node, name, value) {
  if (name.startsWith("--")) node.style.setProperty(name, value ?? "");
  else if (value === undefined || value === null || value === false) node.removeAttribute(name);
  else node.setAttribute(name, value);
}
