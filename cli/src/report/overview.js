for (const link of document.querySelectorAll(".overview a")) {
  link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
}
