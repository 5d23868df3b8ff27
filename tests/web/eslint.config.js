import js from "@eslint/js";

// The type check knows which names the browser and Node.js define.
export default [js.configs.recommended, { rules: { "no-undef": "off" } }];
