export { fastifyGate } from "./plugin.js";
