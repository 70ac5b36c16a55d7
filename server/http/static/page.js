// Starts the chat and the live view, and asks for the API key when the server wants one.

import { Api } from "./api.js";
import { Chat } from "./chat.js";
import { watchServer } from "./live.js";

const api = new Api();
const keyForm = document.getElementById("key-form");
const keyInput = document.getElementById("key");
const keyError = document.getElementById("key-error");

function askForKey() {
  keyForm.hidden = false;
  keyInput.focus();
}

/** Fetches the list of models. That needs the key, so it also tests the key. */
async function showModel() {
  const name = await api.modelName();
  document.getElementById("model").textContent = name;
  document.title = `${name} · klpm`;
}

async function onConnect() {
  try {
    await showModel();
    keyForm.hidden = true;
  } catch (error) {
    // The live view reports a server that has gone away.
    if (error.status === 401) askForKey();
  }
}

keyForm.addEventListener("submit", async (event) => {
  event.preventDefault();
  api.useKey(keyInput.value.trim());
  keyError.textContent = "";
  try {
    await showModel();
    keyForm.reset();
    keyForm.hidden = true;
    document.getElementById("message").focus();
  } catch (error) {
    keyError.textContent = error.status === 401 ? "That key is wrong." : error.message;
    keyInput.select();
  }
});

new Chat(api, askForKey).start();
watchServer(api, onConnect);
