// For the dashboard's scripts, which run in a browser and must never make markup out of text.
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';

export default defineConfig(js.configs.recommended, {
  languageOptions: { globals: globals.browser },
  rules: {
    'no-restricted-properties': ['error', ...['innerHTML', 'outerHTML', 'insertAdjacentHTML'].map((property) => ({ property }))],
  },
});
